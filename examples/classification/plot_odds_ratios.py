"""
A risk model from a mixed table
===============================

The lasso treats each level of a factor as a feature, and so keeps a few levels by chance. With
``feature_groups``, a factor enters whole or not at all. The result is a table of odds ratios.
"""

# %%
# Simulated loans
# ---------------
# The interest rate, the income and the purpose matter. The state and the month do not.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_mlsparse import MultilevelL1LogisticRegressionCV

rng, n = np.random.default_rng(0), 5000
purposes = pd.Series({"car": -0.5, "home": -0.3, "debt": 0.2, "business": 0.8})
loans = pd.DataFrame(
    {
        "rate": rng.uniform(4, 20, n),
        "income": rng.normal(60_000, 15_000, n),
        "age": rng.integers(20, 70, n),
        "purpose": rng.choice(purposes.index, n),
        "state": rng.integers(50, size=n),
        "month": rng.integers(12, size=n),
    }
)
risk = 0.15 * loans["rate"] - loans["income"] / 40_000 + loans["purpose"].map(purposes) - 2
default = rng.logistic(size=n) < risk

# %%
# Levels, or whole factors
# ------------------------
# Age is forced into the model. ``relax`` undoes as much of the shrinkage as predicts best.


def field(name):
    return name.partition("_")[0]


columns = make_column_transformer(
    (StandardScaler(), ["rate", "income", "age"]),
    (OneHotEncoder(sparse_output=False), ["purpose", "state", "month"]),
    verbose_feature_names_out=False,
)
for params in {}, {"feature_groups": field, "relax": True}:
    search = MultilevelL1LogisticRegressionCV(penalty_weights={"age": 0}, **params)
    make_pipeline(columns, search).set_output(transform="pandas").fit(loans, default)
    table = pd.DataFrame(search.coefficients())
    print(
        "Factors:" if params else "Levels: ", table["feature"].map(field).value_counts().to_dict()
    )

# %%
# The odds ratios
# ---------------
# A number's is for one standard deviation. Two levels of a factor compare by the ratio of theirs.

_, ax = plt.subplots(layout="constrained")
ax.plot(table["odds_ratio"][::-1], table["feature"][::-1], "o")
ax.axvline(1, color="0.7")
ax.set(xlabel="Odds ratio of a default")
plt.show()

print(table[["feature", "odds_ratio"]].round(2).to_string(index=False))
