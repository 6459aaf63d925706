"""``error_bound_`` is never below the true error, and proves ``tol`` where a fit has converged."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import TIGHT, assert_optimal, make_data, objective
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse.datasets import make_sparse_classification
from sklearn_mlsparse.logistic._problem import unpenalised


def true_error(model, X, y, weights=None):
    """The error and the optimum, by a solve whose optimality is checked in plain NumPy."""
    best = clone(model).set_params(solver="newglmnet", **TIGHT).fit(X, y, weights)
    assert_optimal(best, X, y, weights, atol=1e-5)
    optimum = objective(best, X, y, weights)
    return objective(model, X, y, weights) - optimum, optimum


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("solver", ["auto", "newglmnet", "cdn"])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"fit_intercept": False},
        {"l1_ratio": 0},
        {"l1_ratio": 0.999},
        {"penalty_weights": [0, 0, np.inf, 3] + [1] * 16},
    ],
    ids=str,
)
def test_the_bound_holds_at_every_stage(n_classes, solver, params):
    X, y = make_data(n_classes=n_classes)
    weights = np.arange(len(y)) % 4 * 2.5
    model = Model(C=0.2, solver=solver, **params).fit(X, y, weights)
    error, optimum = true_error(model, X, y, weights)
    assert error <= model.error_bound_ <= model.tol * optimum
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for max_iter in (0, 1, 2):
            model.set_params(max_iter=max_iter, tol=1e-12).fit(X, y, weights)
            assert objective(model, X, y, weights) - optimum <= model.error_bound_


def test_the_corrected_dual_point_proves_raw_data_where_violations_outweigh_the_penalty():
    X, y = load_breast_cancer(return_X_y=True)
    model = Model(solver="newglmnet").fit(X, y)
    error, optimum = true_error(model, X, y)
    assert error <= model.error_bound_ <= model.tol * optimum


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_text_is_proved_by_descent_on_the_columns(fit_intercept):
    X, y = make_sparse_classification(1500, 6000, n_informative=300, random_state=0)
    model = Model(C=30, fit_intercept=fit_intercept).fit(X, y)
    error, optimum = true_error(model, X, y)
    assert np.count_nonzero(model.coef_) > 300
    assert error <= model.error_bound_ <= model.tol * optimum


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_tall_dense_data_is_proved_from_a_sample_of_its_rows(fit_intercept):
    X, y = make_data(10_000, 120)
    X[:, :40] *= np.random.default_rng(0).random((len(X), 40)) < 0.01  # Rare features.
    model = Model(C=0.5, fit_intercept=fit_intercept).fit(X, y)
    error, optimum = true_error(model, X, y)
    assert np.count_nonzero(model.coef_) > 50
    assert error <= model.error_bound_ <= model.tol * optimum


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
def test_many_sorted_samples_are_proved_despite_rounding_in_their_sums(storage):
    X, y = make_data(60_000, 3)
    order = y.argsort()
    model = Model(C=1e-3).fit(storage(X[order]), y[order])
    assert model.coef_.any()
    assert model.error_bound_ <= model.tol * objective(model, X, y)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_without_a_penalty_there_is_a_proof_if_the_projection_is_affordable(n_classes, monkeypatch):
    X, y = make_data(300, 6, n_classes)

    def loss(model):
        return -model.predict_log_proba(X)[np.arange(300), y].sum()

    optimum, model = loss(Model(C=np.inf, **TIGHT).fit(X, y)), Model(C=np.inf, tol=1e-2).fit(X, y)
    assert loss(model) - optimum <= model.error_bound_ <= 1e-2 * optimum
    monkeypatch.setattr(unpenalised, "_PROJECTION_FLOPS", 0)
    assert loss(model.fit(X, y)) <= (1 + 1e-2) * optimum
    assert model.error_bound_ == np.inf


def one_hot_table(n_samples, levels):
    rng = np.random.default_rng(0)
    codes = [np.minimum(rng.zipf(1.3, n_samples), size) - 1 for size in levels]
    fields = [sp.eye_array(size, format="csr")[at] for size, at in zip(levels, codes, strict=True)]
    return sp.hstack([sp.csr_array(rng.normal(size=(n_samples, 4))), *fields], format="csr")


@pytest.mark.parametrize("C", [10, 1000])
def test_one_hot_fields_are_proved_at_a_weak_penalty(C):
    """Each field sums to the intercept's column, and its rare levels separate their samples."""
    X, rng = one_hot_table(4000, [5, 50, 2000]), np.random.default_rng(1)
    y = X @ rng.normal(0, 0.5, X.shape[1]) + rng.logistic(size=4000) > 0
    model = Model(C=C, random_state=0).fit(X, y)
    error, optimum = true_error(model, X, y)
    assert np.count_nonzero(model.coef_) > 300
    assert error <= model.error_bound_ <= model.tol * optimum


def test_a_timestamp_among_three_classes_is_fitted_as_its_scaled_copy_is():
    X, rng = one_hot_table(3000, [5, 20, 400]), np.random.default_rng(1)
    y = (X @ rng.normal(0, 0.5, (X.shape[1], 3)) + rng.gumbel(size=(3000, 3))).argmax(axis=1)
    raw, weights = X.toarray(), np.ones(X.shape[1])
    raw[:, 0], weights[0] = 1.7e9 + 1e7 * raw[:, 0], 1e-7
    raw = sp.csr_array(raw)
    model, scaled = Model().fit(raw, y), Model(penalty_weights=weights, **TIGHT).fit(X, y)
    optimum = objective(scaled, X, y)
    assert objective(model, raw, y) - optimum <= model.error_bound_ <= model.tol * optimum
    assert np.abs(model.predict_proba(raw) - scaled.predict_proba(X)).max() < 0.02


@pytest.mark.parametrize("groups", [None, [0, 1, 2, 2]])
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_allows_for_terms_that_cancel_in_the_scores(seed, groups):
    """Nearly equal columns separate the classes, so the error is the whole objective."""
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(10, 4)), np.arange(10) % 2
    X[:, 1] = X[:, 0] + 1e-5 * (2 * y - 1)
    model = Model(penalty_weights=[0, 0, 1e6, 1e6], feature_groups=groups, random_state=0)
    with pytest.warns(ConvergenceWarning):
        coef = model.fit(X, y).coef_[0]
    exact = [sum(Fraction(x) * Fraction(w) for x, w in zip(row, coef, strict=True)) for row in X]
    margins = (np.array(exact, dtype=float) + model.intercept_) * (2 * y - 1)
    assert coef[:2].all() and not coef[2:].any()
    assert np.logaddexp(0, -margins).sum() <= model.error_bound_
