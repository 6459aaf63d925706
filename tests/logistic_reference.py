"""Data, objectives and optimality conditions for the logistic tests, in plain NumPy."""

import numpy as np
import scipy.sparse as sp
import sklearn
from scipy.special import logsumexp, softmax
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

METHODS = [
    {"solver": solver, "acceleration": acceleration}
    for solver in ("newglmnet", "cdn")
    for acceleration in ("multilevel", "continuation", None)
]
METHODS.append({"solver": "auto", "acceleration": "multilevel"})
TIGHT = {"tol": 1e-10, "max_iter": 5000}

STORAGES = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "strided": lambda X: np.repeat(X[::-1], 2, axis=1)[::-1, ::2],
    "csr": sp.csr_array,
    "csc": sp.csc_matrix,
    "csr64": lambda X: with_wide_indices(sp.csr_matrix(X)),
    "csc64": lambda X: with_wide_indices(sp.csc_array(X)),
}


# Before 1.8, scikit-learn chose the kind of penalty by ``penalty``.
_BY_PENALTY = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8)


def peer(l1_ratio=1.0, **params):
    if _BY_PENALTY:
        params["penalty"] = {0: "l2", 1: "l1"}.get(l1_ratio, "elasticnet")
        l1_ratio = l1_ratio if 0 < l1_ratio < 1 else None
    return LogisticRegression(l1_ratio=l1_ratio, random_state=0, max_iter=20000, **params)


def peer_search(**params):
    l1 = {"penalty": "l1"} if _BY_PENALTY else {"l1_ratios": [1], "use_legacy_attributes": False}
    return LogisticRegressionCV(random_state=0, max_iter=20000, **l1, **params)


def method_name(method):
    return "-".join(map(str, method.values()))


def with_wide_indices(X):
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def make_data(n_samples=120, n_features=20, n_classes=2, density=1.0, seed=0):
    """Uncentred features that float32 holds exactly, and noisy labels from five of them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0.3, 1, (n_samples, n_features)).astype(np.float32).astype(np.float64)
    X *= rng.random(X.shape) < density
    scores = X[:, :5] @ rng.normal(0, 1 / np.sqrt(density), (min(5, n_features), n_classes))
    y = (scores - scores.mean(axis=0) + rng.gumbel(size=scores.shape)).argmax(axis=1)
    y[:n_classes] = np.arange(n_classes)
    return X, y


def _loss_and_residual(model, X, y, sample_weight):
    scores = X @ model.coef_.T + model.intercept_
    if len(model.classes_) == 2:
        scores = np.hstack([0 * scores, scores])
    own = np.asarray(y)[:, None] == model.classes_
    weight = model.C * (np.ones(len(own)) if sample_weight is None else sample_weight)
    residual = weight[:, None] * (softmax(scores, axis=1) - own)
    return weight @ logsumexp(scores - scores[own][:, None], axis=1), residual[
        :, -len(model.coef_) :
    ]


def _penalties(model):
    weights = getattr(model, "penalty_weights", None)
    weights = np.ones(model.coef_.shape[1]) if weights is None else np.asarray(weights)
    allowed = weights < np.inf
    assert not model.coef_[:, ~allowed].any()
    return allowed, model.l1_ratio * weights[allowed], (1 - model.l1_ratio) * weights[allowed]


def objective(model, X, y, sample_weight=None):
    allowed, l1, l2 = _penalties(model)
    coef = model.coef_[:, allowed]
    loss, _ = _loss_and_residual(model, X, y, sample_weight)
    return loss + (l1 * np.abs(coef) + l2 * coef**2 / 2).sum()


def subgradient(model, X, y, sample_weight=None):
    """The magnitudes of the minimum-norm subgradient, where the L1 penalty's slope is 1."""
    allowed, l1, l2 = _penalties(model)
    coef = model.coef_[:, allowed]
    _, residual = _loss_and_residual(model, X, y, sample_weight)
    slope = np.abs((X.T @ residual).T[:, allowed] + l2 * coef + l1 * np.sign(coef))
    violations = np.maximum(slope - l1 * (coef == 0), 0).ravel()
    return np.append(violations, np.abs(residual.sum(axis=0)) * model.fit_intercept)


def assert_optimal(model, X, y, sample_weight=None, atol=1e-6):
    assert model.coef_.any()
    assert subgradient(model, X, y, sample_weight).max() <= atol


def assert_same_model(model, expected, atol=1e-6):
    assert expected.coef_.any()
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=atol, rtol=0)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=atol, rtol=0)
