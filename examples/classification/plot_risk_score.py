"""
A risk score with known signs, on top of an established one
===========================================================

An established score already predicts an illness, and twelve new markers may add to it. Each marker
is known to raise the risk if it does anything, and they come in unlike units. ``offset`` holds the
established score fixed, ``bounds`` holds the signs, and ``standardize`` penalises the markers alike
while their coefficients stay in their own units.
"""

# %%
# Simulated patients
# ------------------
# The markers are correlated, and the first four have an effect.

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from sklearn.metrics import log_loss

from sklearn_mlsparse import MultilevelL1LogisticRegressionCV

rng = np.random.default_rng(3)
units = rng.permutation(np.geomspace(0.01, 100, 12))
effects = np.array([0.8, 0.6, 0.5, 0.3] + [0] * 8)  # In log odds for each standard deviation.


def patients(count):
    markers = 0.8 * rng.standard_normal((count, 12)) + 0.6 * rng.standard_normal((count, 1))
    established = rng.normal(-1, 1, count)
    ill = rng.random(count) < expit(established + markers @ effects)
    return (markers + 5) * units, established, ill


X, established, y = patients(300)
X_new, established_new, y_new = patients(20_000)

# %%
# With and without the signs
# --------------------------
# A prediction needs the offset too.

print(f"Established score alone: log loss {log_loss(y_new, expit(established_new)):.3f}")
models = {}
for name, bounds in (("Any sign", None), ("Non-negative", (0, np.inf))):
    model = MultilevelL1LogisticRegressionCV(Cs=30, standardize=True, bounds=bounds)
    models[name] = model.fit(X, y, offset=established)
    risk = model.predict_proba(X_new, offset=established_new)
    print(f"{name}: log loss {log_loss(y_new, risk):.3f}, {np.count_nonzero(model.coef_)} markers")

# %%
# The coefficients
# ----------------
# ``coef_`` is for each unit of a marker. It is drawn for each standard deviation, to compare them.

_, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
for shift, (name, model) in zip((-0.2, 0.2), models.items(), strict=True):
    ax.bar(np.arange(12) + shift, model.coef_[0] * units, 0.4, label=name)
ax.plot(effects, "k_", markersize=25, label="True effect")
ax.set(xticks=range(12), xlabel="Marker", ylabel="Log odds for each standard deviation")
ax.legend()
plt.show()
