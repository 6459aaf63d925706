"""
A network of yes-or-no items
============================

The Gaussian model does not suit answers of yes or no. Their counterpart is the Ising model, in
which each item follows a logistic regression on the others. So each item gets one
``logistic_path``, EBIC chooses its neighbours, and an edge needs both of its ends to choose it.
"""

# %%
# The symptoms are simulated. Each may bring on the next within its group, and one joins the groups.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.metrics import log_loss

from sklearn_mlsparse import logistic_path
from sklearn_mlsparse.plotting import GraphDisplay

causes = {"worry": None, "tension": "worry", "panic": "tension", "restless": "worry"}
causes |= {"insomnia": "worry", "fatigue": "insomnia", "focus": "fatigue", "sadness": "fatigue"}
causes |= {"guilt": "sadness", "appetite": "sadness"}
rng, items = np.random.default_rng(0), pd.DataFrame(index=range(1000))
for item, cause in causes.items():
    items[item] = rng.random(1000) < expit(-0.5 if cause is None else 1.8 * items[cause] - 1.3)

# %%
# One path for each item
# ----------------------

n, p = items.shape
coefs = pd.DataFrame(0.0, items.columns, items.columns)
for item in items:
    others, answer = items.drop(columns=item), items[item]
    path = logistic_path(others, answer, Cs=30)
    models = [path.model(i) for i in range(len(path.Cs))]
    deviances = [2 * n * log_loss(answer, model.predict_proba(others)) for model in models]
    sizes = np.array([np.count_nonzero(model.coef_) for model in models])
    best = np.argmin(deviances + sizes * (np.log(n) + np.log(p - 1)))
    coefs.loc[item, others.columns] = models[best].coef_[0]
strengths = ((coefs + coefs.T) / 2).where((coefs != 0) & (coefs.T != 0), 0)

display = GraphDisplay(np.eye(p) - strengths, feature_names=items.columns, value_name="Log odds")
display.plot(groups=["Anxiety"] * 4 + ["Depression"] * 6)
plt.show()
