"""
Two groups fitted jointly
=========================

How do the pixels of a handwritten digit depend on each other? These are 182 ones and 179 sevens,
from :func:`~sklearn.datasets.load_digits`. :class:`~sklearn_mlsparse.JointGraphicalLasso` fits
both networks at once, so that they differ only where the data asks for it.
"""

# %%
# The graphs
# ----------
# With ``l1_ratio`` above 0, one group may lack an edge that the other has. Each pixel is drawn in
# its place, and those that hardly vary in one of the groups are left out.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from sklearn_mlsparse import JointGraphicalLasso
from sklearn_mlsparse.plotting import GraphDisplay

X, y = load_digits(return_X_y=True, as_frame=True)
X, y = X[y.isin([1, 7])], y[y.isin([1, 7])]
varying = X.groupby(y).std().min() > 1
X = X.loc[:, varying].rename(columns=lambda name: name.removeprefix("pixel_"))
rows, columns = np.divmod(np.flatnonzero(varying), 8)

model = JointGraphicalLasso(alpha=0.2, l1_ratio=0.7, standardize=True).fit(X, y)

layout = np.column_stack([columns, -rows])
figure, axes = plt.subplots(1, 2, figsize=(10, 5.5), layout="constrained")
for digit, ax in zip(model.groups_, axes, strict=True):
    display = GraphDisplay.from_estimator(
        model.model(digit), ax=ax, layout=layout, vmax=0.4, labels=False, colorbar=False
    )
    ax.set_title(f"The digit {digit}")
figure.colorbar(display.edges_, ax=axes, label="Partial correlation", shrink=0.6)
plt.show()

# %%
# Where they differ most
# ----------------------

edges = pd.DataFrame(model.edges())
pairs = edges.pivot(index=["source", "target"], columns="group", values="partial_correlation")
pairs = pairs.fillna(0).assign(difference=lambda table: table[7] - table[1])
pairs.sort_values("difference", key=abs, ascending=False).head(5).round(2)

# %%
# Is the difference real?
# -----------------------
# Each group is standardised here, so that only the networks can differ. New images are far more
# likely under their own digit's network than under the other's.

Z = X.groupby(y).transform(lambda column: (column - column.mean()) / column.std())
Z_train, Z_test, y_train, y_test = train_test_split(Z, y, test_size=0.5, random_state=0)
model.fit(Z_train, y_train)
scores = pd.DataFrame(
    [[model.model(k).score(Z_test[y_test == digit]) for k in (1, 7)] for digit in (1, 7)],
    index=["New ones", "New sevens"],
    columns=["Network of 1", "Network of 7"],
)
scores.round(1)
