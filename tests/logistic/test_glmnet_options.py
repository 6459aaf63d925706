"""``standardize``, ``bounds`` and ``offset``."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from logistic_reference import METHODS, TIGHT, assert_same_model, make_data, method_name
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.metrics import log_loss, make_scorer
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import logistic_path

two_and_three_classes = pytest.mark.parametrize("n_classes", [2, 3])
dense_and_sparse = pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])

UNITS = np.array([1, 30, 0.1, 1, 5, 0.01, 1, 100])
LOWER = np.array([0, -np.inf, -0.1, -0.2, -np.inf, 0, -1, -np.inf]) / UNITS
UPPER = np.array([np.inf, 0.15, 0.1, np.inf, 0, 0, 1, np.inf]) / UNITS
EVERYTHING = {
    "standardize": True,
    "bounds": (LOWER, UPPER),
    "penalty_weights": np.array([1, 0, 1, 2, 0.5, 1, 1, 1]),
}


def problem(n_classes):
    X, y = make_data(120, 8, n_classes, density=0.7)
    rng = np.random.default_rng(1)
    offset = rng.normal(0.5, 1, (120, n_classes) if n_classes > 2 else 120)
    return X * UNITS, y, rng.choice([0, 0.5, 1, 3], 120), offset


def deviations(X, weights):
    return np.sqrt(np.cov(X.T, aweights=weights, bias=True).diagonal())


def judge(coef, intercept, C, l1_ratio, X, y, weights, offset):
    """The objective under ``EVERYTHING``, and its optimality conditions' worst violation."""
    scales, factors = deviations(X, weights), EVERYTHING["penalty_weights"]
    scores = X @ coef.T + intercept + offset.reshape(len(X), -1)
    scores = np.hstack([0 * scores, scores]) if len(coef) == 1 else scores
    own = y[:, None] == np.arange(scores.shape[1])
    residual = (C * weights[:, None] * (softmax(scores, axis=1) - own))[:, -len(coef) :]
    scaled, l1, l2 = coef * scales, l1_ratio * factors, (1 - l1_ratio) * factors
    slope = residual.T @ X / scales + l2 * scaled
    # The objective's rate of change as each coefficient rises, and as it falls.
    up = np.where(coef < UPPER, slope + l1 * np.where(coef < 0, -1, 1), 0)
    down = np.where(coef > LOWER, -slope + l1 * np.where(coef > 0, -1, 1), 0)
    assert ((coef >= LOWER) & (coef <= UPPER)).all()
    loss = C * weights @ (logsumexp(scores, axis=1) - scores[own])
    violation = max(-up.min(), -down.min(), np.abs(residual.sum(axis=0)).max())
    return loss + (l1 * np.abs(scaled) + l2 * scaled**2 / 2).sum(), violation


@pytest.mark.parametrize("method", METHODS, ids=method_name)
@two_and_three_classes
@pytest.mark.parametrize(("l1_ratio", "storage"), [(1, np.asarray), (0.5, sp.csr_array)])
def test_optimality_conditions_hold_with_every_option(method, n_classes, l1_ratio, storage):
    X, y, weights, offset = data = problem(n_classes)
    model = Model(C=0.5, l1_ratio=l1_ratio, **EVERYTHING, **method, **TIGHT)
    coef = model.fit(storage(X), y, weights, offset=offset).coef_
    optimum, violation = judge(coef, model.intercept_, 0.5, l1_ratio, *data)
    assert violation < 1e-6
    assert ((coef != 0) & ((coef == LOWER) | (coef == UPPER))).any()

    model.set_params(tol=1e-2).fit(storage(X), y, weights, offset=offset)
    error = judge(model.coef_, model.intercept_, 0.5, l1_ratio, *data)[0] - optimum
    assert error - 1e-12 * optimum <= model.error_bound_ <= 1e-2 * (optimum + error)


@two_and_three_classes
@dense_and_sparse
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_a_path_with_every_option_starts_exactly_at_the_empty_model(n_classes, storage, l1_ratio):
    X, y, weights, offset = data = problem(n_classes)
    params = {"l1_ratio": l1_ratio, **EVERYTHING, **TIGHT}
    path = logistic_path(storage(X), y, Cs=6, sample_weight=weights, offset=offset, **params)
    for C, coef, intercept in zip(path.Cs, path.coefs, path.intercepts, strict=True):
        assert judge(coef.toarray(), intercept, C, l1_ratio, *data)[1] < 1e-5
    assert (path.error_bound < 1e-5).all()
    penalised = EVERYTHING["penalty_weights"] > 0
    beyond = Model(C=1.0001 * path.Cs[0], **params).fit(X, y, weights, offset=offset)
    assert not path.coefs[0].toarray()[:, penalised].any()
    assert beyond.coef_[:, penalised].any()


@two_and_three_classes
@dense_and_sparse
@pytest.mark.parametrize("params", [{}, {"l1_ratio": 0.3}, {"fit_intercept": False}, {"C": np.inf}])
def test_standardize_is_a_fit_to_a_scaled_copy(n_classes, storage, params):
    X, y, weights, _ = problem(n_classes)
    params = {"class_weight": {0: 2}, **params, **TIGHT}
    scales = deviations(X, weights * np.where(y == 0, 2, 1))
    expected = Model(**params).fit(X / scales, y, weights)
    padded = np.column_stack([X, np.where(weights > 0, 0.1, 5)])
    model = Model(standardize=True, **params).fit(storage(padded), y, weights)
    assert not model.coef_[:, -1].any()
    model.coef_ = model.coef_[:, :-1] * scales
    assert_same_model(model, expected)


@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_standardize_does_not_copy_X(storage):
    X, y = make_data(2000, 1000, density=0.5)
    X = storage(X)
    peaks = []
    for params in ({"C": 0.01, "standardize": True}, {"C": 0.0135}):  # About the same models.
        tracemalloc.start()
        assert Model(**params).fit(X, y).coef_.any()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < peaks[1] + 0.25 * 8 * 2000 * 1000


def test_standardize_refuses_a_column_too_small_to_fit():
    X, y = make_data()
    X[:, 2] *= 1e-200
    with pytest.raises(ValueError, match=r"no value above .* column 2"):
        Model(standardize=True).fit(X, y)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, lambda X: X.astype(float)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_column_that_varies_only_by_rounding_is_constant(storage, dtype):
    X, y = make_data(n_features=7)
    shares = np.exp(X).astype(dtype)
    shares /= shares.sum(axis=1, keepdims=True)
    X = np.column_stack([shares, 100 * shares.sum(axis=1)])
    assert np.ptp(X[:, -1]) > 0
    model = Model(C=10, standardize=True).fit(storage(X), y)
    assert model.coef_[0, -1] == 0
    assert model.coef_.any()


@two_and_three_classes
def test_an_offset_is_a_coefficient_held_fixed(n_classes):
    X, y = make_data(n_classes=n_classes)
    whole = Model(**TIGHT).fit(X, y)
    held = np.abs(whole.coef_).sum(axis=0).argmax()
    rest, offset = np.delete(X, held, axis=1), np.outer(X[:, held], whole.coef_[:, held]).squeeze()
    model = Model(**TIGHT).fit(rest, y, offset=offset)
    assert_allclose(model.coef_, np.delete(whole.coef_, held, axis=1), atol=1e-6)
    for name in ("decision_function", "predict_proba", "predict_log_proba", "predict"):
        predict = getattr(model, name)
        assert_allclose(predict(rest, offset=offset), getattr(whole, name)(X), atol=1e-5)
        with pytest.raises(ValueError, match=r"fitted with an offset.*RegressionCV"):
            predict(rest)
        assert_array_equal(predict(rest, offset=0), predict(rest, offset=0 * offset))
    assert model.score(rest, y, offset=offset) == whole.score(X, y)
    model.fit(rest, y).predict(rest)  # No offset now, and so no error.


@pytest.mark.parametrize(
    ("n_classes", "offset", "message"),
    [
        (2, np.zeros(119), r"offset must have shape \(120,\)"),
        (2, np.zeros((120, 2)), r"offset must have shape \(120,\)"),
        (3, np.zeros(120), r"offset must have shape \(120, 3\)"),
        (2, np.append(np.zeros(119), np.nan), "offset contains NaN.* sample 119"),
        (3, np.full((120, 3), np.inf), "offset contains NaN or infinity"),
        (2, np.ma.masked_all(120), "offset contains NaN"),
        (2, ["a"] * 120, "offset must hold real numbers"),
    ],
)
def test_a_bad_offset_is_named(n_classes, offset, message):
    X, y = make_data(n_classes=n_classes)
    for call in (Model().fit, Search().fit, logistic_path, Model().fit(X, y).score):
        with pytest.raises(ValueError, match=message):
            call(X, y, offset=offset)


@two_and_three_classes
@dense_and_sparse
@pytest.mark.parametrize(
    "scoring",
    ["auto", make_scorer(log_loss, response_method="predict_proba", greater_is_better=False)],
)
@pytest.mark.filterwarnings("ignore:The best C")
def test_each_fold_of_a_search_is_a_fit_to_its_own_rows(n_classes, storage, scoring):
    X, y, weights, offset = problem(n_classes)
    search = Search(Cs=[0.1, 1], cv=KFold(2), scoring=scoring, **EVERYTHING, **TIGHT)
    search.fit(storage(X), y, weights, offset=offset)
    model = Model(C=0.1, **EVERYTHING, **TIGHT).fit(
        X[60:], y[60:], weights[60:], offset=offset[60:]
    )
    probabilities = model.predict_proba(X[:60], offset=offset[:60])
    expected = -log_loss(y[:60], probabilities, sample_weight=weights[:60])
    assert search.scores_[0, 0, 0] == pytest.approx(expected)
    model.set_params(C=search.C_).fit(storage(X), y, weights, offset=offset)
    assert_same_model(search, model, atol=0)
    assert search.error_bound_ == model.error_bound_
    expected = -log_loss(y, model.predict_proba(X, offset=offset))
    assert search.score(X, y, offset=offset) == pytest.approx(expected)


@pytest.mark.parametrize("model", [Model(), Search(Cs=[1], cv=2)], ids=["plain", "search"])
def test_metadata_routing_carries_the_offset(model):
    X, y, _, offset = problem(2)
    expected = clone(model).fit(X[60:], y[60:], offset=offset[60:])
    with sklearn.config_context(enable_metadata_routing=True):
        model = clone(model).set_fit_request(offset=True).set_score_request(offset=True)
        scores = cross_val_score(model, X, y, cv=KFold(2), params={"offset": offset})
        pipeline = make_pipeline(model.set_predict_request(offset=True))
        predicted = pipeline.fit(X[60:], y[60:], offset=offset[60:]).predict(X, offset=offset)
    assert scores[0] == expected.score(X[:60], y[:60], offset=offset[:60])
    assert_array_equal(predicted, expected.predict(X, offset=offset))


def test_a_warm_start_outside_new_bounds():
    X, y = make_data()
    model = Model(warm_start=True, **TIGHT).fit(X, y).set_params(bounds=(0, 0.2))
    assert_same_model(model.fit(X, y), clone(model).fit(X, y))


def test_stored_results_of_glmnet():
    """From glmnet 4.1.6, with ``lambda = 0.02, thresh = 1e-20`` and ``i <- seq_along(y) - 1``."""

    def check(expected, X, y, weights=None, offset=None, **params):
        C = 1 / (0.02 * (len(y) if weights is None else weights.sum()))
        model = Model(C=C, **params, **TIGHT).fit(X, y, weights, offset=offset)
        assert_allclose(np.column_stack([model.intercept_, model.coef_]), expected, rtol=1e-5)

    X, y = load_breast_cancer(return_X_y=True)
    X, i = X[:, :6], np.arange(len(y))
    # glmnet(X, y, "binomial")
    check([[19.58966, 0, -0.1719259, -0.1105006, 0, -46.45836, -8.767349]], X, y, standardize=True)
    # glmnet(X, y, "binomial", standardize = FALSE, lower.limits = -0.1, upper.limits = 0)
    check([[14.10629, 0, -0.1, -0.1, -0.003749213, 0, 0]], X, y, bounds=(-0.1, 0))
    # glmnet(X, y, "binomial", alpha = 0.5, offset = sin(i), weights = 1 + i %% 3,
    #        penalty.factor = c(0, 2, 1, 1, 1, 1), lower.limits = -20, upper.limits = 0)
    params = {"l1_ratio": 0.5, "penalty_weights": [0, 2, 1, 1, 1, 1], "bounds": (-20, 0)}
    expected = [[21.69846, -1.016763, -0.1329682, 0, 0, -20, -20]]
    check(expected, X, y, 1 + i % 3, np.sin(i), standardize=True, **params)

    X, y = load_wine(return_X_y=True)
    X, i = X[:, :3], np.arange(len(y))
    # glmnet(X, factor(y), "multinomial", offset = cbind(sin(i), cos(i), 0), lower.limits = -1.5)
    offset = np.column_stack([np.sin(i), np.cos(i), 0 * i])
    expected = [
        [-24.20709, 2.191877, -0.07867042, 0],
        [27.41679, -1.5, 0, -1.5],
        [-3.209706, 0.404194, 1.000127, 0],
    ]
    check(expected, X, y, offset=offset, standardize=True, bounds=(-1.5, np.inf))
