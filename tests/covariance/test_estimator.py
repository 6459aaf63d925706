import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.covariance
from covariance_reference import (
    BLOCKS,
    DENSE,
    TIGHT,
    assert_optimal,
    assert_same_bits,
    assert_same_precision,
    covariance,
    duality_gap,
    each_method,
    each_solver,
    make_data,
    make_groups,
    objective,
    residual,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse import graphical_lasso

PEER = {"tol": 1e-11, "enet_tol": 1e-13, "max_iter": 2000}
each_diagonal = pytest.mark.parametrize("penalize_diagonal", [False, True])


@parametrize_with_checks([Model(), Model(0.1, solver="bcd", penalize_diagonal=True)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_method
@each_diagonal
@pytest.mark.parametrize("n_samples", [20, 100])
def test_methods_reach_the_same_optimum(method, penalize_diagonal, n_samples):
    X = make_data(n_samples)
    model = Model(0.3, penalize_diagonal=penalize_diagonal, **method, **TIGHT).fit(X)
    assert_optimal(model, X)
    assert duality_gap(model, X) < 1e-9
    assert model.sparse_precision_.nnz < 30 * 30 / 2
    assert_same_precision(model, Model(0.3, penalize_diagonal=penalize_diagonal, **TIGHT).fit(X))


@each_method
@each_diagonal
def test_the_default_tolerance_bounds_residual_and_objective(method, penalize_diagonal):
    X = make_data(40, 140)  # Large enough for float32 and for threads.
    method = {**method, "block_size": 48} if "block_size" in method else method
    model = Model(0.4, penalize_diagonal=penalize_diagonal, **method).fit(X)
    assert_optimal(model, X)
    assert model.optimality_ == pytest.approx(residual(model, X), abs=0.05 * model.tol)
    best = Model(0.4, penalize_diagonal=penalize_diagonal, **TIGHT).fit(X)
    assert objective(model, X) - objective(best, X) < model.tol / 10 * 140


@each_solver
@each_diagonal
def test_components_of_every_size_are_solved(method, penalize_diagonal):
    X, labels = make_groups([70, 66, 20, 9, 4, 3, 3, 2, 2, 1, 1])
    model = Model(0.45, penalize_diagonal=penalize_diagonal, **method, tol=1e-6).fit(X)
    assert_optimal(model, X)
    found = sp.csgraph.connected_components(model.sparse_precision_)[1]
    assert_array_equal(found[:, None] == found, labels[:, None] == labels)
    assert model.costs_[-1][0] == pytest.approx(objective(model, X) + 2 * 181 * np.log(2 * np.pi))


@each_solver
@each_diagonal
@pytest.mark.parametrize("size", [1, 5])
def test_a_large_penalty_leaves_the_diagonal(method, penalize_diagonal, size):
    X = make_data(n_features=size)
    model = Model(50, penalize_diagonal=penalize_diagonal, **method).fit(X)
    assert_allclose(model.precision_, np.diag(1 / (X.var(axis=0) + 50 * penalize_diagonal)))
    assert model.n_iter_ == 1 and model.optimality_ == 0
    assert not model.edges()["source"].size


@each_solver
@each_diagonal
def test_a_pair_is_soft_thresholded(method, penalize_diagonal):
    model = Model(0.5, penalize_diagonal=penalize_diagonal, covariance="precomputed", **method)
    expected = np.array([[4, -2], [-2, 9]]) + 0.5 * penalize_diagonal * np.eye(2)
    assert_allclose(model.fit([[4, -2.5], [-2.5, 9]]).covariance_, expected)


@each_method
def test_equal_correlations_are_shrunk_equally(method):
    S = np.full((20, 20), 0.5) + 0.5 * np.eye(20)
    model = Model(0.2, covariance="precomputed", **method, **TIGHT).fit(S)
    assert_same_precision(model, np.linalg.inv(np.full((20, 20), 0.3) + 0.7 * np.eye(20)))


@each_method
def test_no_penalty_inverts_the_covariance(method):
    X = make_data(200, 20)
    assert_same_precision(Model(0, **method, **TIGHT).fit(X), np.linalg.inv(covariance(X)))


@each_solver
@pytest.mark.parametrize("assume_centered", [False, True])
def test_agrees_with_scikit_learn(method, assume_centered):
    X, new = np.split(make_data(200, 15), 2)
    if assume_centered:
        X = X - X.mean(axis=0) + 0.3
    model = Model(0.2, assume_centered=assume_centered, **method, **TIGHT).fit(X)
    peer = sklearn.covariance.GraphicalLasso(0.2, assume_centered=assume_centered, **PEER).fit(X)
    assert_same_precision(model.precision_, peer.precision_)
    assert_same_precision(model.get_precision(), peer.get_precision())
    assert_same_precision(model.covariance_, peer.covariance_)
    assert_allclose(model.location_, peer.location_)
    assert model.score(new) == pytest.approx(peer.score(new))
    assert_allclose(model.mahalanobis(new), peer.mahalanobis(new), rtol=1e-6)
    assert_allclose(model.costs_[-1], np.abs(peer.costs_[-1]), atol=1e-6)
    for norm in ("frobenius", "spectral"):
        for flag in (False, True):
            arguments = covariance(new), norm, flag, not flag
            assert model.error_norm(*arguments) == pytest.approx(peer.error_norm(*arguments))


def test_accepts_every_parameter_of_scikit_learn():
    params = sklearn.covariance.GraphicalLasso(0.2, mode="lars", enet_tol=1, eps=0.1).get_params()
    assert_same_bits(Model(**params).fit(make_data()), Model(0.2).fit(make_data()))
    with pytest.raises(TypeError):
        Model(0.1, True)


@pytest.mark.parametrize("return_costs", [False, True])
@pytest.mark.parametrize("return_n_iter", [False, True])
def test_the_function_agrees_with_scikit_learn(return_costs, return_n_iter):
    S = covariance(make_data(100, 10))
    params = {"return_costs": return_costs, "return_n_iter": return_n_iter, **PEER}
    ours = graphical_lasso(S, 0.2, **params)
    theirs = sklearn.covariance.graphical_lasso(S, 0.2, **params)
    assert list(map(type, ours)) == list(map(type, theirs))
    assert_same_precision(ours[0], theirs[0])
    assert_same_precision(ours[1], theirs[1])
    if return_costs:
        assert ours[2][-1][0] == pytest.approx(theirs[2][-1][0])


@each_solver
def test_a_precomputed_covariance_gives_the_same_precision(method):
    X = make_data()
    S = covariance(X)
    S.flags.writeable = False
    model = Model(0.3, covariance="precomputed", **method, **TIGHT).fit(S)
    assert_same_precision(model, Model(0.3, **TIGHT).fit(X))
    assert_array_equal(model.location_, np.zeros(30))


@each_method
def test_a_warm_start_at_the_optimum_stays_there(method):
    X = make_data()
    model = Model(0.2, warm_start=True, **method, tol=1e-7).fit(X)
    cold, n_iter = model.precision_, model.n_iter_
    assert model.fit(X).n_iter_ == 1 < n_iter
    assert_same_precision(model, cold)
    assert model.set_params(warm_start=False).fit(X).n_iter_ == n_iter


@each_method
def test_warm_starts_follow_the_penalty_and_the_data(method):
    X, model = make_data(), Model(warm_start=True, **method)
    for alpha in (1.0, 0.3, 0.25, 0.9):
        assert_optimal(model.set_params(alpha=alpha).fit(X), X)
    for X in (make_data(seed=1), 3 * make_data(seed=2), make_data(n_features=17)):
        assert_optimal(model.fit(X), X)


def test_a_failed_fit_keeps_the_last_model():
    X = make_data()
    model = Model(0.3).fit(X)
    score = model.score(X)
    with pytest.raises(ValueError, match="zero variance"):
        model.fit(np.ones((5, 3)))
    assert model.n_features_in_ == 30 and model.score(X) == score


def test_grid_search_over_a_pipeline():
    X = make_data(90, 12)
    pipelines = (
        make_pipeline(StandardScaler(), estimator)
        for estimator in (Model(**TIGHT), sklearn.covariance.GraphicalLasso(**PEER))
    )
    ours, theirs = (
        GridSearchCV(pipeline, {pipeline.steps[1][0] + "__alpha": [0.02, 0.1, 0.6]}, cv=3).fit(X)
        for pipeline in pipelines
    )
    assert ours.best_index_ == theirs.best_index_ == 1
    assert_allclose(*(search.cv_results_["mean_test_score"] for search in (ours, theirs)))


def test_clone_and_pickle():
    X = make_data()
    model = Model(0.3, penalty_weights=([0], [1], [0.0]), **BLOCKS).fit(X)
    assert not hasattr(clone(model), "sparse_precision_")
    assert_same_bits(clone(model).fit(X), model)
    loaded = pickle.loads(pickle.dumps(model))
    assert_same_bits(loaded, model)
    assert loaded.score(X) == model.score(X)
    assert loaded.costs_ == model.costs_


@each_solver
def test_verbose_prints_a_line_for_each_cycle(method, capsys):
    Model(0.3, **method).fit(make_data())
    assert capsys.readouterr() == ("", "")
    model = Model(0.3, verbose=True, **method).fit(make_data())
    assert len(capsys.readouterr().out.splitlines()) == model.n_iter_ > 1


@each_method
@pytest.mark.parametrize("max_iter", [1, 2])
def test_an_unconverged_fit_warns_with_its_residual(method, max_iter):
    X = make_data(15, 40)
    model = Model(0.02, max_iter=max_iter, **method)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        model.fit(X)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert f"{model.optimality_:.2e}" in str(caught[0].message)
    assert model.optimality_ == pytest.approx(residual(model, X), rel=0.01)
    assert model.n_iter_ == max_iter


def test_the_function_warns_at_its_caller():
    with pytest.warns(ConvergenceWarning) as caught:
        graphical_lasso(covariance(make_data(15, 40)), 0.02, max_iter=1)
    assert caught[0].filename == __file__


def test_small_components_count_towards_convergence():
    easy = np.full((12, 12), 0.0201) + np.eye(12)
    S = block_diag(easy, covariance(make_data(4, 10)))
    with warnings.catch_warnings(action="error"):
        assert Model(0.02, covariance="precomputed", max_iter=2).fit(easy).n_iter_ <= 2
    with pytest.warns(ConvergenceWarning):
        model = Model(0.02, covariance="precomputed", max_iter=2, **DENSE).fit(S)
    assert model.optimality_ == pytest.approx(residual(model, S), rel=0.01)


@pytest.mark.parametrize(
    ("name", "alpha"),
    [
        ("sp500", 0.3),
        ("sp500", 0.1),
        ("sp500", 0.02),
        ("fmri", 0.1),
        ("fmri", 0.01),
        ("leukemia2000", 0.5),
    ],
)
def test_reference_cases_converge_at_the_defaults(cases, name, alpha):
    X = cases.covariance_case(name)
    assert_optimal(Model(alpha).fit(X), X)
