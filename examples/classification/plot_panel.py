"""
One short panel for many classes
================================

The lasso picks features for each class apart. Where each feature costs a measurement, one panel
should serve all the classes: ``feature_groups="features"`` selects a column for all or for none.
"""

# %%
# Eight simulated tumour types, which differ in 15 of 1,000 genes
# ---------------------------------------------------------------

import matplotlib.pyplot as plt
import numpy as np

from sklearn_mlsparse import MultilevelL1LogisticRegressionCV

rng, y = np.random.default_rng(0), np.arange(2200) % 8
X = rng.standard_normal((2200, 1000))
X[:, :15] += rng.standard_normal((8, 15))[y]
X, X_new, y, y_new = X[:200], X[200:], y[:200], y[200:]

searches = {
    "Lasso": MultilevelL1LogisticRegressionCV(),
    "Panel": MultilevelL1LogisticRegressionCV(feature_groups="features", max_features=15),
}
_, axes = plt.subplots(2, sharex=True, layout="constrained")
for ax, (name, search) in zip(axes, searches.items(), strict=True):
    used = search.fit(X, y).coef_.any(axis=0)
    accuracy = (search.predict(X_new) == y_new).mean()
    title = f"{name}: {used.sum()} genes, {used[:15].sum()} of them true, accuracy {accuracy:.2f}"
    ax.imshow(search.coef_[:, used] != 0, cmap="Blues", vmin=0, aspect="auto")
    ax.set(title=title, ylabel="Tumour type")
    print(title)
axes[-1].set(xlabel="Selected genes")
plt.show()
