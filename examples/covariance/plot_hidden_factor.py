"""
A network with and without its hidden factor
============================================

Every stock moves with the market, so a graph of returns links stocks that have nothing else in
common. ``FactorGraphicalLasso`` takes the market out. The returns here are simulated: six sectors
of ten stocks, in which each stock is tied to the next.
"""

# %%
# Two graphs
# ----------

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.covariance import LedoitWolf

from sklearn_mlsparse import (
    FactorGraphicalLasso,
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
)
from sklearn_mlsparse.datasets import make_chain_graph
from sklearn_mlsparse.plotting import GraphDisplay

rng = np.random.default_rng(10)
own = np.hstack([make_chain_graph(5250, 10, random_state=sector)[0] for sector in range(6)])
market = np.outer(rng.standard_normal(5250), rng.uniform(0.3, 2, 60))
returns = 0.01 * (own + market) * rng.lognormal(0, 0.3, 60)
year, later = returns[:250], returns[250:]
sectors = [f"Sector {stock // 10 + 1}" for stock in range(60)]

plain, factor = MultilevelGraphicalLassoIC().fit(year), FactorGraphicalLasso().fit(year)
_, axes = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
shared = {"groups": sectors, "labels": False, "vmax": 0.6}
right = GraphDisplay.from_estimator(factor, ax=axes[1], **shared)
GraphDisplay.from_estimator(plain, ax=axes[0], layout=right, colorbar=False, **shared)
axes[0].set_title("All of the returns")
axes[1].set_title(f"Less {factor.n_factors_} hidden factor")
plt.show()

# %%
# The risk of a portfolio
# -----------------------
# The portfolio of least variance has weights in proportion to the precision's row sums. Each model
# sees one year, and its portfolio is held for the next twenty. For such a prediction,
# cross-validation is the usual way to choose the penalty.

validated = MultilevelGraphicalLassoCV(standardize=True)
models = {
    "Ledoit-Wolf": LedoitWolf().fit(year),
    "Graph": plain,
    "Factor and graph": factor,
    "Factor and cross-validated graph": FactorGraphicalLasso(validated, n_factors=1).fit(year),
}
risks = {}
for name, model in models.items():
    weights = model.precision_.sum(axis=1) / model.precision_.sum()
    risks[name] = 100 * np.sqrt(250) * (later @ weights).std()
pd.Series(risks, name="Held-out volatility, % a year").round(2)
