"""Inputs of the kinds that make other tools fail, hang or answer wrongly."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from covariance_reference import (
    ACCELERATIONS,
    BLOCKS,
    DENSE,
    METHODS,
    TIGHT,
    assert_optimal,
    assert_same_precision,
    assert_valid,
    covariance,
    duality_gap,
    each_method,
    each_solver,
    make_data,
    method_name,
    objective,
    penalties,
    residual,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import minmax_scale

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse.covariance._bcd.relaxation import BlockDescent
from sklearn_mlsparse.covariance._bcd.solves.halo import Breakdown

DEFAULT_METHODS = [DENSE, *({"solver": "bcd", "acceleration": name} for name in ACCELERATIONS)]


def assert_verified(model, X):
    """The residual is lax where the precision is large, so bound the objective's error too."""
    assert_optimal(model, X)
    best = Model(**model.get_params()).set_params(**DENSE, acceleration="multilevel", tol=1e-9)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        best.fit(X)
    lower_bound = objective(best, X) - duality_gap(best, X)
    assert objective(model, X) - lower_bound <= model.tol / 10 * model.n_features_in_


@pytest.mark.parametrize(
    ("method", "noise"),
    [*((method, 1e-6) for method in DEFAULT_METHODS), (DENSE, 0), (BLOCKS, 0)],
    ids=str,
)
@pytest.mark.parametrize("alpha", [0.01, 1e-4])
def test_copied_columns(method, alpha, noise):
    X = minmax_scale(make_data(80, 25))
    X = np.hstack([X, X[:, :5] + noise * np.random.default_rng(0).standard_normal((80, 5))])
    assert_verified(Model(alpha, **method).fit(X), X)


@each_method
def test_a_start_with_no_signed_gap_is_not_taken_for_the_optimum(method):
    X = make_data()
    model = Model(0.2, warm_start=True, **method)
    start = Model(1.0).fit(make_data(seed=1)).precision_
    start *= 30 / (covariance(X) * start + penalties(model, 30) * np.abs(start)).sum()
    model.sparse_precision_ = sp.csr_array(start)
    assert_verified(model.fit(X), X)
    assert model.n_iter_ > 1


@each_solver
@pytest.mark.parametrize("factor", [-1, 0, 1e-200, 1e-5, 1e7, 1e200, np.nan])
@pytest.mark.parametrize("part", ["all", "edges"])
def test_a_useless_warm_start_does_no_harm(method, factor, part):
    X = make_data(n_features=15)
    model = Model(0.3, warm_start=True, **method).fit(X)
    start = model.precision_ * factor
    if part == "edges":
        np.fill_diagonal(start, model.precision_.diagonal())
    model.sparse_precision_ = sp.csr_array(start)
    assert_optimal(model.fit(X), X)


def ill_conditioned():
    axes = ortho_group.rvs(20, random_state=0)
    return axes * np.logspace(1, -9, 20) @ axes.T


@pytest.mark.parametrize("method", DEFAULT_METHODS, ids=method_name)
@pytest.mark.parametrize("alpha", [1e-1, 1e-2, 1e-4, 1e-6])
def test_a_covariance_of_condition_1e10(method, alpha):
    S = ill_conditioned()
    model = Model(alpha, covariance="precomputed", **method).fit(S)
    assert_verified(model, S)
    assert method != DENSE or not model.history_["level"].any()  # It needed no other solver.


def test_blocks_that_crawl_are_not_taken_to_have_converged():
    with pytest.warns(ConvergenceWarning, match="objective has not settled"):
        Model(1e-6, covariance="precomputed", max_iter=100, **BLOCKS).fit(ill_conditioned())


@each_method
@pytest.mark.parametrize("penalize_diagonal", [False, True])
def test_scales_from_1e_minus_4_to_1e4(method, penalize_diagonal):
    X = make_data(100, 20) * np.logspace(-4, 4, 20)
    assert_verified(Model(penalize_diagonal=penalize_diagonal, **method).fit(X), X)


@each_solver
@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_extreme_units(method, unit):
    X = make_data()
    model = Model(0.3 * unit**2, **method, **TIGHT).fit(X * unit)
    expected = Model(0.3, **TIGHT).fit(X)
    assert_same_precision(model.precision_ * unit**2, expected)
    assert_same_precision(model.covariance_ / unit**2, expected.covariance_)
    assert model.score(X * unit) == pytest.approx(expected.score(X) - 30 * np.log(unit))


@each_solver
@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_raw_measurements_at_the_defaults(method, load):
    assert_verified(Model(**method).fit(load().data), load().data)


@each_solver
@pytest.mark.parametrize("kind", ["two samples", "shares", "one-hot", "outlier", "random walk"])
def test_nearly_or_exactly_singular_data(method, kind):
    rng, X = np.random.default_rng(0), make_data(50, 20)
    X = {
        "two samples": X[:2],
        "shares": np.abs(X) / np.abs(X).sum(axis=1, keepdims=True),
        "one-hot": np.eye(5)[rng.integers(5, size=(50, 4))].reshape(50, 20),
        "outlier": np.vstack([X, np.full(20, 300.0)]),
        "random walk": rng.standard_normal((50, 20)).cumsum(axis=0),
    }[kind]
    X = X / X.std(axis=0)
    assert_verified(Model(**method).fit(X), X)


def pairwise_complete(answers):
    kept = np.random.default_rng(0).random(answers.shape) < 0.5
    S = pd.DataFrame(np.where(kept, answers, np.nan)).corr().fillna(0).to_numpy()
    assert np.linalg.eigvalsh(S)[0] < -0.5
    return S


def questionnaire():
    rng = np.random.default_rng(0)
    traits = np.repeat(rng.standard_normal((40, 5)), 5, axis=1)
    return np.clip(np.round(3.5 + traits + rng.standard_normal((40, 25))), 1, 6)


@each_method
def test_an_indefinite_matrix_is_solved_where_the_problem_is_bounded(method):
    S = pairwise_complete(questionnaire())
    assert_verified(Model(0.28, covariance="precomputed", **method).fit(S), S)


@each_method
@pytest.mark.parametrize("alpha", [0, 0.01, 0.07])
def test_an_unbounded_problem_is_an_error(method, alpha):
    S = pairwise_complete(questionnaire())
    witness = np.linalg.eigh(S)[1][:, 0]  # The objective falls for ever along its outer product.
    assert witness @ S @ witness + alpha * (np.abs(witness).sum() ** 2 - 1) < 0
    with pytest.raises(ValueError, match=r"unbounded.*larger alpha"):
        Model(alpha, covariance="precomputed", **method).fit(S)


def test_blocks_that_break_down_hand_over_to_the_dense_solver(monkeypatch):
    def break_down(*_):
        raise Breakdown

    monkeypatch.setattr(
        "sklearn_mlsparse.covariance._bcd.relaxation.BlockDescent.relax", break_down
    )
    X = make_data()
    assert_verified(Model(0.2, **BLOCKS).fit(X), X)


@pytest.mark.parametrize("cause", ["indefinite", "free edges"])
def test_the_dense_solver_finds_a_start_where_shrinking_gives_none(cause, monkeypatch):
    monkeypatch.setattr("sklearn_mlsparse.covariance._solve.choice.solve_bcd", None)
    if cause == "indefinite":
        X, model = pairwise_complete(questionnaire()), Model(0.25, covariance="precomputed")
    else:
        X = make_data(10, 50)
        model = Model(0.02, penalty_weights=(np.arange(49), np.arange(1, 50), 0))
    assert_verified(model.fit(X), X)


@each_solver
@pytest.mark.parametrize("n_free", [12, 30])
def test_free_edges_among_more_features_than_samples_are_an_error(method, n_free):
    weights = np.ones((30, 30))
    weights[:n_free, :n_free] = 0
    with pytest.raises(ValueError, match=r"unbounded.*zero penalty_weights"):
        Model(0.1, penalty_weights=weights, max_iter=3, **method).fit(make_data(10, 30))


@each_solver
def test_real_answers_with_half_of_them_missing(cases, method):
    S = pairwise_complete(np.load(cases.DATA / "bfi.npz")["X"][:40])
    least = np.linalg.eigvalsh(S)[0]
    share = 1.01 * least / (least - 1)  # Shrinking S by this much makes it definite.
    alpha = share * np.abs(np.triu(S, 1)).max()
    assert_verified(Model(alpha, covariance="precomputed", **method).fit(S), S)
    with pytest.raises(ValueError, match=r"unbounded.*larger alpha"):
        Model(covariance="precomputed", **method).fit(S)


@each_solver
def test_a_correlation_above_one(method):
    model = Model(0.3, covariance="precomputed", **method)
    assert_allclose(model.fit([[1, 1.2], [1.2, 1]]).covariance_, [[1, 0.9], [0.9, 1]])
    with pytest.raises(ValueError, match="unbounded"):
        model.fit([[1, 1.3], [1.3, 1]])


@each_solver
@pytest.mark.parametrize("size", [2, 5, 20])
@pytest.mark.parametrize("free", ["all", "pair"])
def test_copies_with_no_penalty_between_them_have_no_optimum(method, size, free):
    X = make_data(n_features=size)
    X[:, 0] = 3 * X[:, 1]
    params = {"alpha": 0} if free == "all" else {"penalty_weights": ([0], [1], [0])}
    with pytest.raises(ValueError, match="unbounded"):
        Model(**params, **method).fit(X)


@each_solver
def test_a_free_clique_that_is_linearly_dependent_has_no_optimum(method):
    X = make_data(n_features=20)
    X[:, 0] = X[:, 1] + X[:, 2]
    with pytest.raises(ValueError, match="unbounded"):
        Model(0.1, penalty_weights=([0, 0, 1], [1, 2, 2], 0), **method).fit(X)


@pytest.mark.parametrize("storage", [np.array, np.float32, sp.csr_array])
@pytest.mark.parametrize("size", [8, 1030])
@pytest.mark.parametrize("value", [0, 0.1, 1e9 / 3])
def test_a_constant_column_is_an_error_or_an_isolated_node(storage, size, value):
    X = make_data(57, size)
    X[:, 3] = value
    alpha = 0.5 if size == 8 else 1.8
    with pytest.raises(ValueError, match="zero variance in column 3,"):
        Model(alpha).fit(storage(X))
    for method in (DENSE, BLOCKS):
        A = Model(alpha, penalize_diagonal=True, **method).fit(storage(X)).sparse_precision_
        assert_allclose(A[[3]].toarray()[0], (np.arange(size) == 3) / alpha)
        assert A.nnz > size


def test_a_constant_column_is_named():
    frame = pd.DataFrame(make_data(n_features=2), columns=["age", "height"]).assign(dose=0.1)
    with pytest.raises(ValueError, match="zero variance in column 'dose'"):
        Model().fit(frame)
    assert_optimal(Model(assume_centered=True).fit(frame), frame)
    with pytest.raises(ValueError, match="zero variance in column 'dose'"):
        Model(assume_centered=True).fit(frame - frame.to_numpy().cumsum(axis=0)[-1] / len(frame))


@each_solver
def test_a_constant_column_in_a_precomputed_covariance(method):
    X = make_data(57, 8)
    X[:, 3] = 0.1
    S = np.cov(X.T)
    assert 0 < S[3, 3] < 1e-30
    with pytest.raises(ValueError, match="zero variance in column 3,"):
        Model(0.3, covariance="precomputed", **method).fit(S)
    model = Model(0.3, covariance="precomputed", penalize_diagonal=True, **method).fit(S)
    assert_allclose(model.precision_[3], (np.arange(8) == 3) / 0.3)


@pytest.mark.parametrize(
    ("method", "shape"), [*((method, (5, 30)) for method in METHODS), (DENSE, (10, 130))], ids=str
)
def test_one_iteration_on_hard_data_gives_a_valid_model(method, shape):
    X = make_data(*shape)
    with pytest.warns(ConvergenceWarning, match="residual"):
        model = Model(0.01, max_iter=1, **method).fit(X)
    assert_valid(model)
    logdet = np.linalg.slogdet(model.precision_)[1]
    trace = (covariance(X) * model.precision_).sum()
    assert 2 * model.score(X) == pytest.approx(logdet - trace - shape[1] * np.log(2 * np.pi))


@each_solver
def test_a_tolerance_that_cannot_be_met_gives_the_best_answer(method):
    X = make_data(n_features=15)
    with pytest.warns(ConvergenceWarning):
        model = Model(0.3, tol=1e-30, max_iter=100, **method).fit(X)
    assert_same_precision(model, Model(0.3, **TIGHT).fit(X))


@pytest.mark.parametrize("solver", ["dense", "bcd"])
@pytest.mark.parametrize("mean", [0, 1e4])
@pytest.mark.parametrize(("size", "alpha"), [(30, 0.3), (1030, 1.8)])
def test_float32_gives_the_graph_of_float64(solver, mean, size, alpha):
    X = (make_data(60, size) + mean).astype(np.float32)
    narrow, wide = (Model(alpha, solver=solver).fit(data) for data in (X, X.astype(np.float64)))
    assert_array_equal(narrow.sparse_precision_.indices, wide.sparse_precision_.indices)
    assert_same_precision(narrow, wide, atol=1e-10)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_a_huge_mean_costs_no_digits(storage):
    X = np.round(make_data() * 64) / 64
    assert_same_precision(Model(0.3, **TIGHT).fit(storage(X + 1e12)), Model(0.3, **TIGHT).fit(X))


@each_solver
def test_alpha_at_the_largest_covariance_gives_the_empty_graph(method):
    S = covariance(make_data())
    largest = np.abs(np.triu(S, 1)).max()
    for alpha, n_edges in ((largest * (1 + 1e-14), 0), (largest * (1 - 1e-9), 1), (1e300, 0)):
        model = Model(alpha, covariance="precomputed", **method).fit(S)
        assert len(model.edges()["source"]) == n_edges


@pytest.mark.parametrize("n_samples", [10, 100])
@pytest.mark.parametrize("convert", [np.array, np.float32, pd.DataFrame])
def test_a_covariance_passed_as_samples_is_refused(n_samples, convert):
    with pytest.raises(ValueError, match="covariance='precomputed'"):
        Model(1.0).fit(convert(covariance(make_data(n_samples))))


@each_solver
def test_numpy_set_to_raise_on_underflow(method):
    X = make_data(60, 140)
    with np.errstate(all="raise"):
        model = Model(0.5, solver=method["solver"]).fit(X)
    assert_optimal(model, X)


def test_other_square_data_does_not_warn():
    X = make_data(30, 30)
    for data in (X, X + X.T, np.abs(X + X.T)):
        assert_valid(Model(3.0).fit(data))


def test_floating_point_flags_from_inside_a_solver_raise_no_warning(monkeypatch):
    """A matrix product raises them for no reason on some ARM processors."""
    relax, flagged = BlockDescent.relax, []

    def flagging(*arguments):
        flagged.append(np.array([1.0, 0.0]) / 0)
        return relax(*arguments)

    monkeypatch.setattr(BlockDescent, "relax", flagging)
    X = make_data(30, 12)
    model = Model(0.1, solver="bcd").fit(X)
    assert flagged and model.sparse_precision_.nnz > 12 and residual(model, X) <= model.tol
