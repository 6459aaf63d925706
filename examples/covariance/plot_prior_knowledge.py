"""
Prior knowledge through penalty weights
=======================================

``penalty_weights`` multiplies the penalty of each pair: 0 frees an edge, ``inf`` forbids it, and
values between make it easier or harder to enter. Here 36 sensors stand on a grid, each depends on
its neighbours, and there are only 60 samples.
"""

# %%
# The sensors
# -----------

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.preprocessing import scale

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.plotting import GraphDisplay

positions = np.indices((6, 6)).reshape(2, -1).T
distances = cdist(positions, positions)
neighbours = distances == 1
covariance = np.linalg.inv(np.eye(36) - 0.26 * neighbours)
noise = np.random.default_rng(0).standard_normal((60, 36))
X = scale(noise @ np.linalg.cholesky(covariance).T)

# %%
# Three states of knowledge
# -------------------------
# A matrix gives every pair a weight. This one grows with distance, and rules out long edges.

by_distance = np.where(distances > 3, np.inf, distances**2)

# %%
# A tuple ``(rows, columns, values)`` lists some pairs and leaves the rest at 1, so it also suits
# problems too large for a matrix. This one frees the edges along the grid's columns.

rows, columns = np.nonzero(np.triu(neighbours, 1) & (positions[:, :1] == positions[:, 0]))
known_edges = (rows, columns, np.zeros(len(rows)))

# %%
# The same samples and the same ``alpha`` then give three graphs.

priors = {"No weights": None, "Vertical edges known": known_edges, "By distance": by_distance}
_, axes = plt.subplots(1, 3, figsize=(11, 4.2), layout="constrained")
for ax, (name, weights) in zip(axes, priors.items(), strict=True):
    model = MultilevelGraphicalLasso(alpha=0.25, penalty_weights=weights).fit(X)
    edges = model.edges()
    correct = neighbours[edges["source"], edges["target"]]
    GraphDisplay.from_estimator(model, labels=False, layout=positions, colorbar=False, ax=ax)
    ax.set_title(f"{name}\n{correct.sum()} of 60 true edges, {(~correct).sum()} false")
plt.show()
