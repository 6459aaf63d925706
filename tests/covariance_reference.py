"""Data, objectives and optimality conditions for the graphical lasso's tests, in plain NumPy."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

ACCELERATIONS = ("multilevel", "continuation", "divide_and_conquer", None)
DENSE = {"solver": "dense"}
BLOCKS = {"solver": "bcd", "block_size": 12}
METHODS = [
    DENSE,
    {"solver": "bcd"},
    *({**BLOCKS, "acceleration": acceleration} for acceleration in ACCELERATIONS),
]
TIGHT = {"tol": 1e-9, "max_iter": 2000}


def method_name(method):
    return "-".join(map(str, method.values()))


each_method = pytest.mark.parametrize("method", METHODS, ids=method_name)
each_solver = pytest.mark.parametrize("method", [DENSE, BLOCKS], ids=method_name)


each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def rounding(dtype):
    """The error allowed in a result of order 1 that takes a few hundred operations."""
    return 300 * float(np.finfo(dtype).eps)


def make_data(n_samples=60, n_features=30, seed=0):
    """A noisy chain with unequal scales and means, in numbers that float32 holds exactly."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_samples, n_features))
    for j in range(1, n_features):
        X[:, j] = 0.8 * X[:, j] + rng.choice([-0.6, 0.6]) * X[:, j - 1]
    X = X * rng.uniform(0.6, 2, n_features) + rng.normal(0, 3, n_features)
    return X[:, rng.permutation(n_features)].astype(np.float32).astype(np.float64)


def make_groups(sizes, n_samples=400, seed=0):
    """Shuffled groups of features. Covariances are near 0.64 within one and 0 between two."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    shared, own = (rng.standard_normal((n_samples, k)) for k in (len(sizes), len(labels)))
    return 0.8 * shared[:, labels] + 0.6 * own, labels


def make_counts(n_samples, n_features, seed=0):
    """Sparse counts, in which runs of four features tend to occur together."""
    rng = np.random.default_rng(seed)
    topics = rng.random((n_samples, -(-n_features // 4))) < 0.1
    counts = rng.poisson(3 * np.repeat(topics, 4, axis=1)[:, :n_features] + 0.02)
    counts[0] += counts.sum(axis=0) == 0
    return sp.csr_array(counts.astype(np.float64))


def make_precision(size, degree):
    """A diagonally dominant matrix with about ``degree`` edges for each variable."""
    rng = np.random.default_rng(0)
    upper = np.triu(
        rng.uniform(-1, 1, (size, size)) * (rng.random((size, size)) < degree / size), 1
    )
    A = (upper + upper.T) / max(degree, 1)
    return A + np.diag(np.abs(A).sum(axis=1) + rng.uniform(0.5, 1, size))


def make_weights(size):
    """Every kind of weight, in symmetric places."""
    choices = [0, 0.3, 2.5, np.inf, *[1] * 6]
    upper = np.triu(np.random.default_rng(0).choice(choices, (size, size)), 1)
    return upper + upper.T + np.diag(np.arange(size) % 3)


def correlation(X):
    S = covariance(X)
    return S / np.sqrt(np.outer(S.diagonal(), S.diagonal()))


def covariance(X, assume_centered=False):
    X = np.array(X.toarray() if sp.issparse(X) else X, dtype=np.float64)
    if not assume_centered:
        X -= X.mean(axis=0)
        X -= X.mean(axis=0)
    return X.T @ X / len(X)


def penalties(model, size):
    """The penalty of each entry."""
    weights = np.ones((size, size))
    if isinstance(model.penalty_weights, tuple):
        rows, columns, values = model.penalty_weights
        weights[rows, columns] = weights[columns, rows] = values
    elif model.penalty_weights is not None:
        weights[:] = model.penalty_weights
    if not model.penalize_diagonal:
        np.fill_diagonal(weights, 0)
    return np.multiply(weights, model.alpha, out=weights, where=weights < np.inf)


def _problem(model, X):
    precomputed = model.covariance == "precomputed"
    S = np.asarray(X, np.float64) if precomputed else covariance(X, model.assume_centered)
    return S, penalties(model, len(S)), model.sparse_precision_.toarray()


def inverse(A):
    """Raises unless ``A`` is positive definite. Units do not affect its accuracy."""
    scale = np.outer(*[A.diagonal() ** -0.5] * 2)
    np.linalg.cholesky(A * scale)
    return np.linalg.inv(A * scale) * scale


def subgradient(gradient, values, penalty):
    """The magnitudes of the minimum-norm subgradient."""
    at_zero = np.maximum(np.abs(gradient) - penalty, 0)
    return np.where(values == 0, at_zero, np.abs(gradient + np.copysign(penalty, values)))


def objective(model, X):
    S, penalty, A = _problem(model, X)
    return (S * A).sum() + penalty[A != 0] @ np.abs(A[A != 0]) - np.linalg.slogdet(A)[1]


def residual(model, X):
    """The paper's measure on the unit-variance scale, in the component where it is largest."""
    S, penalty, A = _problem(model, X)
    deviations = np.sqrt(np.where(S.diagonal() > 1e-25 * penalty.diagonal(), S.diagonal(), 1))
    scale = np.outer(deviations, deviations)
    W = inverse(A)
    rounding = 1e-15 * np.sqrt(np.outer(W.diagonal(), W.diagonal()))  # A penalty can dwarf S.
    violations = np.maximum(subgradient(S - W, A, penalty) - rounding, 0) / scale
    labels = connected_components(sp.csr_array((np.abs(S) > penalty) | (A != 0)))[1]
    norms = np.bincount(labels, (np.abs(A) * scale).sum(axis=1))
    return (np.bincount(labels, violations.sum(axis=1)) / norms).max()


def duality_gap(model, X):
    """A bound on the objective's error. It is infinite if it finds no feasible dual point."""
    S, penalty, A = _problem(model, X)
    W = S + np.where(A == 0, np.clip(inverse(A) - S, -penalty, penalty), np.copysign(penalty, A))
    scale = W.diagonal() ** -0.5
    if np.linalg.eigvalsh(W * scale * scale[:, None])[0] <= 0:
        return np.inf
    return objective(model, X) - np.linalg.slogdet(W)[1] - len(S)


def assert_valid(model):
    """The promises that hold whether or not the fit converged."""
    A = model.sparse_precision_
    assert type(A) is sp.csr_array and A.dtype == np.float64
    assert A.has_canonical_format and A.data.all() and np.isfinite(A.data).all()
    assert not (A != A.T).nnz
    assert np.isfinite(inverse(A.toarray())).all()
    assert 1 <= model.n_iter_ <= model.max_iter
    assert all(np.isfinite(cost) and gap >= 0 for cost, gap in model.costs_)


def assert_optimal(model, X):
    assert_valid(model)
    assert model.sparse_precision_.nnz > model.n_features_in_
    assert model.optimality_ <= model.tol
    assert residual(model, X) <= 1.05 * model.tol  # The solver measures to a few percent of tol.


def assert_same_precision(actual, expected, atol=1e-6):
    """Compare on the scale where the expected diagonal is 1."""
    actual, expected = (
        A.sparse_precision_.toarray() if hasattr(A, "fit") else A for A in (actual, expected)
    )
    assert np.count_nonzero(expected) > len(expected)
    scale = np.outer(*[expected.diagonal() ** -0.5] * 2)
    np.testing.assert_allclose(actual * scale, expected * scale, atol=atol, rtol=0)


def assert_same_bits(actual, expected):
    assert expected.sparse_precision_.nnz > expected.n_features_in_
    assert not (actual.sparse_precision_ != expected.sparse_precision_).nnz


@contextmanager
def allocates_under(n_bytes):
    """Bound the peak of what Python and NumPy allocate."""
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n_bytes


def slow_lasso(gram, target, penalty, lower=-np.inf, upper=np.inf):
    """Iterated shrinkage, for a well-conditioned matrix."""
    step, coef = 1 / np.linalg.norm(gram, 2), np.zeros(len(gram))
    while True:
        moved = coef + step * (target - gram @ coef)
        last, coef = coef, moved - np.clip(moved, -step * penalty, step * penalty)
        coef = np.clip(coef, lower, upper)
        if np.abs(coef - last).max() < 1e-13:
            return coef


WEIGHTS_ARE_NOT_REPEATS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "The scale of the weights does not matter."
    for kind in ("dense", "sparse")
}
