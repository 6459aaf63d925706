"""Look for cliffs in logistic regression: ``python cliffs_logistic.py [FAMILY ...]``.

Each family is a table of seeded fits, by form of the data and by ``C``. A fit is listed if it
warns, takes five times as long as the slowest of its neighbours in ``C``, takes five times as long
as the family's first form at the same ``C``, or is slower than scikit-learn at equal accuracy.
"""

import sys
import warnings
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from logistic_data import make_dense, make_text
from measuring import timed
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from sklearn_mlsparse import MultilevelL1LogisticRegression

CS = [0.01, 0.1, 1, 10, 100, 1000]
CLIFF = 5
NEGLIGIBLE = 0.05  # Seconds. Shorter fits are never listed for their time.


def labels(X, n_classes=2):
    """From a model of a tenth of the features, whose scores have a deviation of 1.5."""
    rng = np.random.default_rng(1)
    shape = X.shape[1], n_classes
    scores = X @ (rng.normal(size=shape) * (rng.random(shape) < 0.1))
    scores = 1.5 * (scores - scores.mean(axis=0)) / scores.std(axis=0)
    return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def table(n_samples, levels):
    """Eight numbers, and one-hot fields whose levels are very uneven."""
    rng = np.random.default_rng(0)
    fields = [
        sp.eye_array(n, format="csr")[np.minimum(rng.zipf(1.3, n_samples), n) - 1] for n in levels
    ]
    return sp.hstack([sp.csr_array(rng.normal(size=(n_samples, 8))), *fields], format="csr")


def columns():
    noise = np.random.default_rng(0).normal(size=(2000, 300))
    forms = {
        "independent": noise,
        "chain": lfilter([0.3], [1, -0.95], noise),
        "factors": make_dense(2000, 300)[0],
        "blocks": 0.5 * noise + noise[:, ::20].repeat(20, axis=1),
        "smooth": 4 * gaussian_filter1d(noise, 5) + 0.01 * noise[::-1],
        "copies": noise[:, :150].repeat(2, axis=1),
    }
    return {name: (X, labels(X), 1) for name, X in forms.items()}


def sizes():
    shapes = (1000, 1000), (200, 5000), (10_000, 100), (50_000, 20)
    return {f"{n} x {p}": (*make_dense(n, p), 1) for n, p in shapes}


def storage():
    X = table(10_000, [5, 20, 100, 1000, 3000])
    small, y = X[:, :300], labels(X)
    forms = {"csr": X, "csc": X.tocsc(), "float32": X.astype(np.float32), "dense": small.toarray()}
    return {name: (form, y, 1) for name, form in forms.items()}


def units():
    X = table(20_000, [5, 20, 100])
    raw = X.toarray()
    raw[:, :4] = raw[:, :4] * [10, 1, 12, 1e7] + [2000, 10, 40, 1.7e9]
    raw[:, 1] = np.exp(raw[:, 1])  # A year, an income, an age and a timestamp.
    forms = {"scaled": X, "raw": sp.csr_array(raw), "raw and dense": raw}
    return {name: (form, labels(X, 3), 1) for name, form in forms.items()}


def classes():
    return {f"{count} classes": (*make_dense(3000, 100, count), 1) for count in (5, 3, 10)}


def text():
    X, y = make_text(4000, 20_000)
    lengths = np.random.default_rng(0).lognormal(2, 1, (X.shape[0], 1))
    counts = sp.csr_array(X.multiply(lengths)).ceil()
    return {"tf-idf": (X, y, 1), "counts": (counts, y, 1), "ridge": (X, y, 0)}


def ridge():
    shapes = (2000, 1000), (10_000, 200), (500, 4000)
    return {f"{n} x {p}": (*make_dense(n, p), 0) for n, p in shapes}


FAMILIES = {each.__name__: each for each in (columns, sizes, storage, units, classes, text, ridge)}


def objective(model, X, y):
    penalty = np.abs(model.coef_).sum() if model.l1_ratio else (model.coef_**2).sum() / 2
    return model.C * log_loss(y, model.predict_proba(X), normalize=False) + penalty


def peer_seconds(ours, X, y, most):
    """scikit-learn's time to come within ``tol`` of our objective, or infinity beyond ``most``."""
    solver = "lbfgs" if not ours.l1_ratio else "liblinear" if y.max() == 1 else "saga"
    peer = LogisticRegression(C=ours.C, l1_ratio=ours.l1_ratio, solver=solver, tol=1e-12)
    peer.set_params(intercept_scaling=10, random_state=0)
    if sp.issparse(X):  # liblinear and saga take only 32-bit indices.
        X = sp.csr_matrix((X.tocsr().data, *sp.safely_cast_index_arrays(X.tocsr())), X.shape)
    for max_iter in 2 ** np.arange(1, 14):
        start = perf_counter()
        with warnings.catch_warnings(action="ignore"):
            peer.set_params(max_iter=max_iter).fit(X, y)
        if (seconds := perf_counter() - start) > most:
            break
        if objective(peer, X, y) <= (1 + ours.tol) * objective(ours, X, y):
            return seconds
    return np.inf


def cliffs(family):
    """Print the family's times, and return a line for each fit that stands out."""
    found, first = [], None
    for form, (X, y, l1_ratio) in FAMILIES[family]().items():
        times = []
        for C in CS:
            model = MultilevelL1LogisticRegression(C=C, l1_ratio=l1_ratio, random_state=0)
            with warnings.catch_warnings(record=True, action="always") as heard:
                times.append(timed(lambda: model.fit(X, y), budget=0.2)[0])  # noqa: B023
            if heard:
                found.append(f"{family}, {form}, C={C}: {str(heard[0].message)[:60]}")
            if times[-1] > NEGLIGIBLE and (peer := peer_seconds(model, X, y, times[-1])) < np.inf:
                found.append(f"{family}, {form}, C={C}: {times[-1] / peer:.1f} times scikit-learn")
        print(f"{family:8} {form:14}", *(f"{seconds:7.3f}" for seconds in times), flush=True)
        first = first or times
        for at, (C, seconds) in enumerate(zip(CS, times, strict=True)):
            beside = max(times[max(at - 1, 0) : at] + times[at + 1 : at + 2])
            if seconds > max(CLIFF * min(beside, first[at]), NEGLIGIBLE):
                ratio = seconds / min(beside, first[at])
                found.append(f"{family}, {form}, C={C}: {ratio:.0f} times a neighbour")
    return found


def main(families=()):
    print(f"{'Seconds at C =':23}", *(f"{C:7}" for C in CS))
    found = []
    for family in families or FAMILIES:
        lines = cliffs(family)
        print(*(f"  ! {line}\n" for line in lines), sep="", end="", flush=True)
        found += lines
    return found


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
