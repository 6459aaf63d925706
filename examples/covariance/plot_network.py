"""
A network from real data
========================

Thirteen chemical measurements of 178 Italian wines, from :func:`~sklearn.datasets.load_wine`.
Most pairs of them are correlated. The graphical lasso keeps the pairs that stay dependent once
all the other measurements are known.
"""

# %%
# The graph
# ---------
# ``alpha`` is in the units of a covariance, so the columns are standardised first. A data frame
# gives the nodes their names. Their areas here follow the sum of their edges.

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_wine
from sklearn.preprocessing import StandardScaler

from sklearn_mlsparse import MultilevelGraphicalLasso, graphical_lasso_path
from sklearn_mlsparse.plotting import GraphDisplay, RegularizationPathDisplay

wine = load_wine(as_frame=True).data.rename(columns={"od280/od315_of_diluted_wines": "OD280/OD315"})
wine.columns = wine.columns.str.replace("_", " ")
X = StandardScaler().set_output(transform="pandas").fit_transform(wine)

model = MultilevelGraphicalLasso(alpha=0.3).fit(X)
network = GraphDisplay.from_estimator(model, node_size=40 + 200 * model.nodes()["strength"])

# %%
# The edges as a table
# --------------------
# :meth:`~sklearn_mlsparse.MultilevelGraphicalLasso.edges` lists them, strongest first.

edges = pd.DataFrame(model.edges())
edges.head(8).round(2)

# %%
# Correlated, but not linked
# --------------------------
# These are the most correlated pairs that have no edge. Other measurements account for them.

pairs = X.corr().rename_axis(index="source", columns="target").stack()
unlinked = pairs[model.precision_.ravel() == 0].rename("correlation").reset_index()
unlinked.query("source < target").sort_values("correlation", key=abs, ascending=False).head(3)

# %%
# Other penalties
# ---------------
# A path shows the order in which the edges appear as ``alpha`` falls.

path = graphical_lasso_path(X, alphas=30)
display = RegularizationPathDisplay.from_path(path)
display.ax_.axvline(model.alpha, color="0.3", linestyle="--")
plt.show()
