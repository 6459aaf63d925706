"""
Recovering a known graph: EBIC and cross-validation
===================================================

The penalty that predicts best is not the one that finds the graph. Cross-validation takes a small
penalty, because that shrinks the true edges less, and it lets many weak false edges in. The
extended BIC charges for each edge.
"""

# %%
# Two searches
# ------------
# The data is drawn from a random graph of 40 features and 40 edges.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from sklearn_mlsparse import MultilevelGraphicalLassoCV, MultilevelGraphicalLassoIC
from sklearn_mlsparse.datasets import make_random_graph
from sklearn_mlsparse.plotting import SelectionCurveDisplay

samples, precision = make_random_graph(1600, 40, mean_degree=2, random_state=0)
X, X_test = samples[:600], samples[600:]
models = {
    "Cross-validation": MultilevelGraphicalLassoCV().fit(X),
    "EBIC": MultilevelGraphicalLassoIC().fit(X),
}

_, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    SelectionCurveDisplay.from_estimator(model, ax=ax)
    ax.set_title(name)

# %%
# Against the truth
# -----------------

off_diagonal = ~np.eye(40, dtype=bool)
true = (precision.toarray() != 0) & off_diagonal
colours = {"Missed": "#e69f00", "False": "#cc79a7", "Found": "#0b3c5d"}

rows = {}
figure, axes = plt.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    kinds = true + 2 * ((model.precision_ != 0) & off_diagonal)
    ax.imshow(kinds, cmap=ListedColormap(["white", *colours.values()]), vmin=0, vmax=3)
    ax.set(title=name, xlabel="Feature", ylabel="Feature")
    counts = np.bincount(kinds.ravel(), minlength=4)[1:] // 2
    rows[name] = {
        "alpha": model.alpha_,
        **dict(zip(colours, counts, strict=True)),
        "Test log-likelihood": model.score(X_test),
    }
handles = [Patch(color=colour, label=kind) for kind, colour in colours.items()]
figure.legend(handles=handles, loc="outside lower center", ncols=3)
plt.show()

# %%
# Use EBIC for a graph to read. It predicts well here too, because the truth is sparse. Real data
# has many weak edges, and cross-validation then gives the better covariance to predict with.

pd.DataFrame.from_dict(rows, orient="index").round(3)
