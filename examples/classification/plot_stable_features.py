"""
Stable features in wide data
============================

Cross-validation chooses the penalty that predicts best, and on wide data that lets in many features
by chance. :class:`~sklearn_mlsparse.StabilitySelector` keeps only those that are selected on most
halves of the samples, and bounds how many of them are expected to be false.
"""

# %%
# Five genes among 2,000
# ----------------------

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from sklearn_mlsparse import (
    MultilevelL1LogisticRegression,
    MultilevelL1LogisticRegressionCV,
    StabilitySelector,
)
from sklearn_mlsparse.plotting import StabilityDisplay

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.standard_normal((1300, 2000))).add_prefix("gene ")
true = ["gene 10", "gene 200", "gene 750", "gene 1200", "gene 1900"]
y = X[true] @ [2, -2, 1.5, -1.5, 1.5] + rng.logistic(size=len(X)) > 0
X, X_new, y, y_new = X[:300], X[300:], y[:300], y[300:]

# %%
# Selection for prediction, and for stability
# -------------------------------------------

search = MultilevelL1LogisticRegressionCV().fit(X, y)
stable = make_pipeline(StabilitySelector(), MultilevelL1LogisticRegression()).fit(X, y)
selector = stable[0]

for name, model, genes in (
    ("Cross-validation", search, X.columns[search.coef_[0] != 0]),
    ("Stability selection", stable, selector.get_feature_names_out()),
):
    found, accuracy = np.isin(genes, true).sum(), (model.predict(X_new) == y_new).mean()
    print(f"{name}: {found} true genes and {len(genes) - found} false, accuracy {accuracy:.3f}")
print(f"Expected false genes: at most {selector.false_positive_bound_:.2f}")

# %%
# The frequencies
# ---------------

StabilityDisplay.from_estimator(selector)
plt.show()
