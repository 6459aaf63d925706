"""
Do two groups have the same network?
====================================

Two fitted graphs always differ, even for two halves of one group. ``compare_networks`` lists the
differences that chance does not explain. The data is Wolberg, Street and Mangasarian's Wisconsin
set of breast tumours, with ten measurements of the cells' nuclei.
"""

# %%
# The edges of each group
# -----------------------
# The measurements are skewed, so each group's are replaced by normal scores. Perimeter and area
# follow from the radius, and are left out.

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_breast_cancer

from sklearn_mlsparse import RankTransformer, compare_networks, edge_tests
from sklearn_mlsparse.plotting import GraphDisplay

tumours = load_breast_cancer(as_frame=True)
X = tumours.data.filter(regex="^mean (?!perimeter|area)")
X = X.rename(columns=lambda name: name.removeprefix("mean "))
benign, malignant = (RankTransformer().fit_transform(X[tumours.target == k]) for k in (1, 0))
pd.DataFrame(edge_tests(benign)).round(3)

# %%
# The differences
# ---------------

changes = compare_networks(benign, malignant)
pd.DataFrame(changes).round(3)

# %%
# The panels share a layout, and the first two a scale.

_, axes = plt.subplots(1, 3, figsize=(14, 4.6), layout="constrained")
shared = {"feature_names": X.columns, "vmax": 1}
first = GraphDisplay.from_edges(edge_tests(benign), ax=axes[0], colorbar=False, **shared)
GraphDisplay.from_edges(edge_tests(malignant), ax=axes[1], layout=first, **shared)
GraphDisplay.from_edges(changes, ax=axes[2], layout=first, feature_names=X.columns)
for ax, title in zip(axes, ["Benign", "Malignant", "Malignant less benign"], strict=True):
    ax.set_title(title)
plt.show()
