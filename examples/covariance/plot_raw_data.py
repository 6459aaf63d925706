"""
From skewed data with holes to a network with intervals
=======================================================

Measurements such as concentrations are skewed, come in different units, and have gaps. This
example makes such data from a known graph, recovers the graph, and asks how sure each edge is.
"""

# %%
# The data
# --------
# Fifteen log-normal variables. A tenth of the entries are missing, which leaves few rows complete.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from sklearn_mlsparse import (
    MultilevelGraphicalLassoIC,
    RankTransformer,
    bootstrap_edges,
)
from sklearn_mlsparse.datasets import make_random_graph
from sklearn_mlsparse.plotting import EdgeIntervalDisplay, GraphDisplay

rng = np.random.default_rng(0)
gaussian, truth = make_random_graph(800, 15, mean_degree=2, random_state=0)
X = pd.DataFrame(
    np.exp(1.5 * gaussian) * np.geomspace(0.01, 100, 15), columns=list("ABCDEFGHIJKLMNO")
)
X = X.mask(rng.random(X.shape) < 0.1)
print(f"{len(X.dropna())} of {len(X)} rows are complete.")

# %%
# The network
# -----------
# Ranks remove the skew and the units, and EM uses every observed entry. For comparison, the same
# search gets the complete rows as they are.

ranks = RankTransformer()
search = MultilevelGraphicalLassoIC(missing="em")
model = make_pipeline(ranks, search).fit(X)[-1]
naive = MultilevelGraphicalLassoIC().fit(X.dropna())

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
layout = GraphDisplay(truth, feature_names=X.columns).plot(axes[0], vmax=0.6)
GraphDisplay.from_estimator(naive, ax=axes[1], layout=layout, vmax=0.6)
GraphDisplay.from_estimator(model, ax=axes[2], layout=layout, vmax=0.6)
for ax, title in zip(axes, ["Truth", "Complete rows, as they are", "Ranks and EM"], strict=True):
    ax.set_title(title)

# %%
# How sure each edge is
# ---------------------
# Each resample is ranked and searched anew. To keep this page quick there are few. An interval
# shows how stable an edge is, and is not a significance test.

edges = bootstrap_edges(make_pipeline(ranks, search), X, n_resamples=20, random_state=0)
EdgeIntervalDisplay.from_edges(edges, max_edges=25)
plt.show()

# %%
# The same as a table:

pd.DataFrame(edges).head(8).round(2)
