"""Look for cliffs: ``python cliffs.py [FAMILY ...]``, by default in both estimators.

Each family is a table of seeded fits, by form of the data and by ``alpha``. A fit is listed if it
warns, takes five times as long as the slower of its neighbours in ``alpha``, or is slower than
scikit-learn at equal accuracy. ``cliffs_logistic.py`` has the families of logistic regression.
"""

import sys
import warnings
from time import perf_counter

import cliffs_logistic
import numpy as np
import scipy.sparse as sp
from cliffs_logistic import CLIFF, NEGLIGIBLE
from measuring import timed
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from sklearn.covariance import graphical_lasso
from sklearn.preprocessing import scale

from sklearn_mlsparse import MultilevelGraphicalLasso

ALPHAS = [0.5, 0.25, 0.1, 0.04, 0.01, 0.004, 0.001]


def forms(n_samples, n_features):
    """Standardised columns, which depend on each other in each of the usual ways."""
    rng = np.random.default_rng(0)
    noise, other = rng.normal(size=(2, n_samples, n_features))
    made = {
        "independent": noise,
        "chain": lfilter([1], [1, -0.95], noise),
        "factors": noise + other[:, :5] @ rng.normal(size=(5, n_features)),
        "blocks": noise + other[:, ::20].repeat(20, axis=1),
        "smooth": scale(gaussian_filter1d(noise, 5)) + 0.01 * other,
        "copies": noise[:, ::2].repeat(2, axis=1) + 1e-3 * other,
    }
    return {name: scale(X) for name, X in made.items()}


def inputs():
    """One problem as users might hold it."""
    X = forms(600, 200)["blocks"]
    counts = np.random.default_rng(0).poisson(np.exp(X - 1)).astype(float)
    units = np.geomspace(0.03, 30, 200)
    return {"float32": X.astype(np.float32), "units": X * units, "counts": sp.csr_array(counts)}


FAMILIES = {
    "small": lambda: forms(300, 100),
    "tall": lambda: forms(1000, 300),
    "wide": lambda: forms(100, 400),
    "inputs": inputs,
}


def objective(S, A, alpha):
    sign, logdet = np.linalg.slogdet(A)
    penalty = alpha * (np.abs(A).sum() - A.trace())
    return (S * A).sum() + penalty - logdet if sign > 0 else np.inf


def peer_seconds(ours, X, most):
    """scikit-learn's time to be as near the optimum as we promise, or infinity beyond ``most``."""
    S = np.cov(X.toarray() if sp.issparse(X) else X, rowvar=False, bias=True)
    goal = objective(S, ours.precision_, ours.alpha) + ours.tol / 10 * len(S)
    for max_iter in 2 ** np.arange(10):
        start = perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                A = graphical_lasso(S, ours.alpha, max_iter=max_iter, tol=1e-12)[1]
        except FloatingPointError:
            break
        if (seconds := perf_counter() - start) > most:
            break
        if objective(S, A, ours.alpha) <= goal:
            return seconds
    return np.inf


def cliffs(family):
    """Print the family's times, and return a line for each fit that stands out."""
    found = []
    for form, X in FAMILIES[family]().items():
        times, notes = [], []
        for alpha in ALPHAS:
            model = MultilevelGraphicalLasso(alpha)
            with warnings.catch_warnings(record=True, action="always") as heard:
                times.append(timed(lambda: model.fit(X), budget=0.1)[0])  # noqa: B023
            if heard:
                notes.append((alpha, str(heard[0].message)[:60]))
            if times[-1] > NEGLIGIBLE and (peer := peer_seconds(model, X, times[-1])) < np.inf:
                notes.append((alpha, f"{times[-1] / peer:.1f} times scikit-learn"))
        print(f"{family:8} {form:14}", *(f"{seconds:7.3f}" for seconds in times), flush=True)
        for at, (alpha, seconds) in enumerate(zip(ALPHAS, times, strict=True)):
            beside = max(times[max(at - 1, 0) : at] + times[at + 1 : at + 2])
            if seconds > max(CLIFF * beside, NEGLIGIBLE):
                notes.append((alpha, f"{seconds / beside:.0f} times a neighbour"))
        found += [f"{family}, {form}, alpha={alpha}: {note}" for alpha, note in notes]
    return found


def main(families):
    print(f"{'Seconds at alpha =':23}", *(f"{alpha:7}" for alpha in ALPHAS))
    found = [line for family in families for line in cliffs(family)]
    print(*found or ["No cliffs."], sep="\n")
    return found


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*FAMILIES, *cliffs_logistic.FAMILIES]
    own = [family for family in wanted if family in FAMILIES]
    others = [family for family in wanted if family not in FAMILIES]
    found = (main(own) if own else []) + (cliffs_logistic.main(others) if others else [])
    sys.exit(bool(found))
