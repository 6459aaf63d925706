"""Paths through the compiled loop: each model against a tight fit of its own."""

import _thread
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import STORAGES, TIGHT, assert_optimal, make_data, objective

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import logistic_path
from sklearn_mlsparse._runtime import threads
from sklearn_mlsparse.logistic._solve import driver, runs


@pytest.fixture
def single_solves(monkeypatch):
    """The strengths that were left to the general solver."""
    strengths, solve = [], driver.Solver.solve
    monkeypatch.setattr(
        driver.Solver, "solve", lambda *args: (strengths.append(args[1]), solve(*args))
    )
    return strengths


def grid(X, y, span, count):
    return np.geomspace(1.01, span, count) / np.abs(X.T @ (y - y.mean())).max()


def assert_proved(path, places, X, y, weights=None, **params):
    assert (path.optimality <= 1e-4).all()
    for at in places:
        model = Model(C=path.Cs[at], solver="newglmnet", **params, **TIGHT).fit(X, y, weights)
        assert_optimal(model, X, y, weights, atol=1e-5)
        optimum = objective(model, X, y, weights)
        model.coef_, model.intercept_ = path.coefs[at].toarray(), path.intercepts[at]
        error = objective(model, X, y, weights) - optimum
        assert error <= path.error_bound[at] <= 1e-4 * optimum


@pytest.mark.parametrize("storage", ["C", "F", "strided", "csr", "csc64"])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"fit_intercept": False, "l1_ratio": 0.5},
        {"penalty_weights": [0, 0, np.inf, 3] + [1] * 76},
    ],
    ids=["lasso", "elastic net", "weighted"],
)
def test_runs_solve_the_whole_path(storage, params, single_solves):
    X, y = make_data(200, 80, density=0.5)
    weights = np.arange(200) % 3.0
    Cs = 3 * grid(X, y, 30, 40)
    path = logistic_path(STORAGES[storage](X), y, Cs=Cs, sample_weight=weights, **params)
    assert not single_solves
    assert_proved(path, [0, 17, 39], X, y, weights, **params)


@pytest.mark.parametrize("storage", ["C", "F", "csr"])
@pytest.mark.parametrize(("n_classes", "n_features"), [(3, 12), (4, 60)])
@pytest.mark.parametrize(
    "params",
    [{}, {"fit_intercept": False}, {"l1_ratio": 0.5}],
    ids=["lasso", "no intercept", "elastic net"],
)
def test_runs_solve_a_path_of_several_classes(
    storage, n_classes, n_features, params, single_solves
):
    X, y = make_data(300, n_features, n_classes, density=0.5)
    weights, Cs = np.arange(300) % 3.0, np.geomspace(0.15, 3, 30)
    path = logistic_path(STORAGES[storage](X), y, Cs=Cs, sample_weight=weights, **params)
    assert not single_solves
    assert path.coefs[-1].nnz > path.coefs[0].nnz > 0
    assert abs(path.intercepts.sum(axis=1)).max() < 1e-12
    assert_proved(path, [0, 17, 29], X, y, weights, **params)


def test_max_features_counts_a_feature_once_among_the_classes():
    X, y = make_data(300, 20, 4)
    Cs = np.geomspace(0.02, 3, 40)
    counts = [len(set(coef.indices)) for coef in logistic_path(X, y, Cs=Cs).coefs]
    with pytest.warns(UserWarning, match="path stopped"):
        path = logistic_path(X, y, Cs=Cs, max_features=10)
    assert len(path.Cs) == np.argmax(np.array(counts) > 10) > 1


@pytest.mark.parametrize(
    ("shape", "density", "storage"),
    [
        ((6000, 60), 1, np.float32),  # Rows that are read in place, and a sampled Hessian.
        ((6000, 150), 1, np.asfortranarray),  # Bands of rows, on several threads.
        ((8000, 900), 0.03, sp.csc_array),  # A Hessian from pairs of entries.
    ],
)
def test_larger_working_sets(shape, density, storage, single_solves):
    X, y = make_data(*shape, density=density)
    X[:, 0] += 64  # A mean far beyond the spread, which even sparse storage holds in full.
    X = X.astype(np.float32).astype(np.float64)
    path = logistic_path(storage(X), y, Cs=grid(X, y, 100 if density == 1 else 25, 24))
    assert not single_solves
    assert path.coefs[-1].nnz > 30
    assert_proved(path, [23], X if density == 1 else storage(X), y)


def test_a_feature_that_the_working_set_missed_is_found(monkeypatch, single_solves):
    monkeypatch.setattr(runs, "_SPARE_FEATURES", 1)
    X, y = make_data(100, 300)
    path = logistic_path(X, y, Cs=grid(X, y, 100, 6))
    assert not single_solves
    assert_proved(path, range(6), X, y)


def test_a_penalty_that_the_loop_gives_up_does_not_change_how_the_rest_are_solved(
    monkeypatch, single_solves
):
    X, y = make_data(100, 60)
    Cs, solve_run = grid(X, y, 30, 30), runs.solve_run

    def fail_at_one(*args, strengths, **options):
        run = solve_run(*args, strengths=strengths, **options)
        hard = np.flatnonzero(np.isclose(strengths, 1 / Cs[10]))
        return type(run)(*(array[: hard[0]] for array in run)) if len(hard) else run

    monkeypatch.setattr(runs, "solve_run", fail_at_one)
    path = logistic_path(X, y, Cs=Cs)
    assert single_solves == [pytest.approx(1 / Cs[10])]
    assert_proved(path, [9, 10, 11, 29], X, y)


@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_is_heard_inside_a_run(monkeypatch):
    """The loop is given a goal that it cannot reach, and no reason to give up."""
    X, y = make_data(3000, 100)
    solve_run = runs.solve_run

    def without_end(*args, **options):
        threading.Timer(0.05, _thread.interrupt_main).start()
        solve_run(*args, **{**options, "tol": -1.0, "max_steps": 2**62})

    monkeypatch.setattr("sklearn_mlsparse.logistic._compiled.run.ROUNDING", -1.0)
    monkeypatch.setattr(runs, "solve_run", without_end)
    with pytest.raises(KeyboardInterrupt):
        logistic_path(X, y, Cs=[0.01])


@pytest.mark.parametrize("storage", ["F", "csr"])
def test_a_path_gives_the_same_bits_on_busy_cores(storage, monkeypatch):
    monkeypatch.setattr(threads, "max_threads", lambda: 2)
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    monkeypatch.setattr(threads._crowding, "known_until", np.inf)
    X, y = make_data(20_000, 30, density=0.5)
    paths = []
    for crowded in False, True:
        monkeypatch.setattr(threads._crowding, "crowded", crowded)
        path = logistic_path(STORAGES[storage](X), y, Cs=10)
        paths.append(np.array([coef.toarray() for coef in path.coefs]))
    assert np.count_nonzero(paths[0][-1]) > 10
    assert np.array_equal(*paths)
