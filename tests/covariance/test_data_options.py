"""``standardize`` and ``sample_weight``, against scaled data and repeated rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_reference import (
    BLOCKS,
    TIGHT,
    assert_same_precision,
    covariance,
    each_solver,
    make_counts,
    make_data,
)
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse import (
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    MultilevelGraphicalLassoStARS,
    graphical_lasso_path,
)

each_storage = pytest.mark.parametrize("storage", [np.array, sp.csr_array])
UNITS = np.geomspace(1e-6, 1e6, 12)


def repeats(n_samples):
    return np.random.default_rng(1).integers(0, 4, n_samples)


@each_solver
@pytest.mark.parametrize("kind", ["dense", "sparse", "precomputed"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_standardize_multiplies_each_penalty_by_both_deviations(method, kind, diagonal):
    X, params = make_data(n_features=12), {"penalize_diagonal": diagonal, **TIGHT}
    expected = Model(0.2, penalty_weights=np.outer(X.std(0), X.std(0)), **params).fit(X)
    data = {"dense": X, "sparse": sp.csr_array(X), "precomputed": covariance(X)}[kind]
    params["covariance"] = "precomputed" if kind == "precomputed" else None
    model = Model(0.2, standardize=True, **method, **params).fit(data)
    assert_same_precision(model, expected)
    assert model.costs_[-1][0] == pytest.approx(expected.costs_[-1][0], abs=1e-6)
    assert model.history_["objective"][-1] == pytest.approx(expected.history_["objective"][-1])
    if kind != "precomputed":
        assert model.score(X) == pytest.approx(expected.score(X))


def test_a_standardised_warm_start_begins_at_the_last_solution():
    model = Model(0.2, standardize=True, warm_start=True, tol=1e-8)
    X = make_data(n_features=12) * UNITS
    cold = model.fit(X).n_iter_
    assert model.fit(X).n_iter_ <= 2 < cold


@pytest.mark.parametrize(
    "search",
    [
        MultilevelGraphicalLassoCV(cv=3, n_refinements=2),
        MultilevelGraphicalLassoIC(),
        MultilevelGraphicalLassoIC(refit=True),
        MultilevelGraphicalLassoStARS(n_subsamples=5),
    ],
    ids=["cv", "ic", "refit", "stars"],
)
def test_a_standardised_search_does_not_depend_on_units(search):
    X = make_data(200, 12)
    alpha, A = search.set_params(standardize=True).fit(X).alpha_, search.precision_
    assert search.fit(X * UNITS).alpha_ == pytest.approx(alpha)
    assert_same_precision(search, A / np.outer(UNITS, UNITS), atol=1e-3)


def test_each_fold_is_standardised_by_its_own_deviations():
    X = make_data(90, 8) * np.repeat([1, 3, 9], 30)[:, None]
    params = {"standardize": True, **TIGHT}
    search = MultilevelGraphicalLassoCV(alphas=[0.1], cv=3, **params).fit(X)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        model = Model(0.1, **params).fit(X[train])
        expected = model.score(X[test] - X[test].mean(axis=0) + model.location_)
        assert search.cv_results_[f"split{fold}_test_score"][0] == pytest.approx(expected)


@each_storage
@pytest.mark.parametrize(
    "params",
    [{}, BLOCKS, {"standardize": True}, {"assume_centered": True, "penalize_diagonal": True}],
    ids=str,
)
def test_a_weight_is_a_repeated_row(storage, params):
    X = np.hstack([make_data(n_features=6), make_counts(60, 8).toarray()])
    weights = repeats(60)
    X[weights == 0] *= 1e200  # These rows do not count.
    expected = Model(0.2, **params, **TIGHT).fit(X.repeat(weights, axis=0))
    for unit in (1, 1e-300, 1e300):
        model = Model(0.2, **params, **TIGHT).fit(storage(X), sample_weight=unit * weights)
        assert_same_precision(model, expected)
        assert_allclose(model.location_, expected.location_)
    X[weights == 0] = 0
    score = expected.score(X.repeat(weights, axis=0))
    assert model.score(storage(X), sample_weight=weights) == pytest.approx(score)


@pytest.mark.parametrize(("storage", "size"), [(np.float32, 4100), (sp.csr_array, 1100)])
def test_weights_and_standardize_in_the_screen_of_wide_data(storage, size):
    X, weights = make_data(50, size), repeats(50)
    model = Model(0.7, standardize=True).fit(storage(X), sample_weight=weights)
    repeated = X.repeat(weights, axis=0)
    expected = Model(0.7).fit(repeated / repeated.std(axis=0)).partial_correlation_
    assert expected.nnz > size + 200
    assert abs(model.partial_correlation_ - expected).max() < 1e-3


def test_weights_in_the_path_and_the_criterion():
    X, weights = make_data(100, 10), repeats(100)
    repeated, params = X.repeat(weights, axis=0), {"alphas": 6, "standardize": True, **TIGHT}
    path = graphical_lasso_path(X, sample_weight=weights, **params)
    expected = Model(path.alphas[-1], standardize=True, **TIGHT).fit(repeated)
    assert_same_precision(path.precisions[-1].toarray(), expected)
    for refit in (False, True):
        search = MultilevelGraphicalLassoIC(refit=refit, n_samples=len(repeated), **params)
        criterion = search.fit(repeated).criterion_
        assert_allclose(search.fit(X, sample_weight=weights).criterion_, criterion)


def test_weights_in_cross_validation():
    X, weights = make_data(100, 10), repeats(100)
    repeated, fold = X.repeat(weights, axis=0), np.arange(100) % 3

    def results(X, fold, **weights):
        cv = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(3)]
        return MultilevelGraphicalLassoCV(cv=cv, **TIGHT).fit(X, **weights).cv_results_

    expected = results(repeated, fold.repeat(weights))
    for name, values in results(X, fold, sample_weight=weights).items():
        assert_allclose(values, expected[name], atol=1e-6)


def test_weights_are_routed():
    X, weights = make_data(90, 6), repeats(90)
    with config_context(enable_metadata_routing=True):
        inner = MultilevelGraphicalLassoCV(cv=2, n_refinements=2)
        inner.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        outer = GridSearchCV(inner, {"standardize": [True]}, cv=2).fit(X, sample_weight=weights)
    assert_allclose(outer.best_estimator_.location_, np.average(X, axis=0, weights=weights))


@pytest.mark.parametrize(
    ("weights", "params", "message"),
    [
        ([1, -1, 1], {}, "must not be negative.*sample 1"),
        ([1, np.nan, 1], {}, "NaN"),
        ([0, 0, 0], {}, "all zero"),
        ([0, 5, 0], {}, "1 sample.*at least 2"),
        ([1, 1], {}, "each of the 3 samples"),
        ([1, 1, 1], {"covariance": "precomputed"}, "sample_weight needs samples"),
        (None, {"covariance": "precomputed", "missing": "em"}, '"em" needs samples'),
        (None, {"missing": "drop"}, "missing must be"),
        (None, {"standardize": "yes"}, "standardize must be"),
    ],
)
def test_bad_options_are_refused(weights, params, message):
    with pytest.raises(ValueError, match=message):
        Model(**params).fit(make_data(3, 3), sample_weight=weights)
