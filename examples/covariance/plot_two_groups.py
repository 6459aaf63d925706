"""
Two groups on one layout
========================

Ten measurements of the cell nuclei in 357 benign and 212 malignant breast tumours, from
:func:`~sklearn.datasets.load_breast_cancer`. :class:`~sklearn_mlsparse.JointGraphicalLasso` fits
both networks at once, so that they differ only where the data asks for it.
"""

# %%
# The graphs
# ----------
# With ``l1_ratio`` above 0, one group may lack an edge that the other has.

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

from sklearn_mlsparse import JointGraphicalLasso
from sklearn_mlsparse.plotting import GraphDisplay

cancer = load_breast_cancer(as_frame=True)
X = cancer.data.filter(like="mean").rename(columns=lambda name: name.removeprefix("mean "))
y = cancer.target_names[cancer.target]
model = JointGraphicalLasso(alpha=0.15, l1_ratio=0.5, standardize=True).fit(X, y)

figure, axes = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
layout = "spring"
for group, ax in zip(model.groups_, axes, strict=True):
    display = GraphDisplay.from_estimator(model.model(group), ax=ax, layout=layout, colorbar=False)
    display.edges_.set_clim(-0.5, 0.5)
    layout = display.positions_
    ax.set_title(group)
figure.colorbar(display.edges_, ax=axes, label="Partial correlation", shrink=0.6)
plt.show()

# %%
# Where they differ most
# ----------------------

edges = pd.DataFrame(model.edges())
pairs = edges.pivot(index=["source", "target"], columns="group", values="partial_correlation")
pairs = pairs.fillna(0).assign(difference=lambda table: table["malignant"] - table["benign"])
pairs.sort_values("difference", key=abs, ascending=False).head(5).round(2)

# %%
# Is the difference real?
# -----------------------
# Each group is standardised here, so that only the networks can differ. New rows are more likely
# under their own group's network than under the other's.

Z = X.groupby(y).transform(lambda column: (column - column.mean()) / column.std())
Z_train, Z_test, y_train, y_test = train_test_split(Z, y, test_size=0.5, random_state=0)
model.fit(Z_train, y_train)
scores = {
    f"{network} network": {
        rows: model.model(network).score(Z_test[y_test == rows]) for rows in model.groups_
    }
    for network in model.groups_
}
pd.DataFrame(scores).round(2)
