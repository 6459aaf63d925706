"""``history_`` shows that each method does what its name says."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from covariance_parts import component_of
from covariance_reference import (
    ACCELERATIONS,
    assert_optimal,
    assert_same_bits,
    covariance,
    each_method,
    make_data,
    make_groups,
    objective,
    subgradient,
)
from numpy.testing import assert_array_equal
from scipy.sparse.csgraph import connected_components

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse.covariance._bcd import relaxation as _bcd
from sklearn_mlsparse.covariance._bcd.blocks import Block
from sklearn_mlsparse.covariance._bcd.policy import Policy
from sklearn_mlsparse.covariance._linalg.precision import Precision
from sklearn_mlsparse.covariance._problem.options import Options
from sklearn_mlsparse.datasets import make_hub_graph, make_planar_graph

X = make_planar_graph(100, 300, random_state=0)[0]


@cache
def fitted(acceleration):
    model = Model(0.4, solver="bcd", acceleration=acceleration, block_size=64).fit(X)
    assert_optimal(model, X)
    return model


@each_method
def test_history_describes_the_whole_matrix(method):
    X = make_groups([25, 6, 2, 1])[0]
    model = Model(0.4, **method).fit(X)
    history = model.history_
    assert {"cycle", "level", "n_free", "n_nonzero", "time"} <= set(history)
    assert len({column.shape for column in history.values()}) == 1
    assert history["cycle"][0] == 1 and set(np.diff(history["cycle"])) <= {0, 1}
    assert history["cycle"][-1] <= model.n_iter_
    assert (np.diff(history["time"], prepend=0) > 0).all()
    assert (history["n_free"] >= history["n_nonzero"]).all()
    assert history["n_nonzero"][-1] == model.sparse_precision_.nnz
    assert history["objective"][-1] == pytest.approx(objective(model, X))


def test_plain_descent_starts_with_every_screened_pair():
    history = fitted(None).history_
    assert not history["level"].any()
    assert_array_equal(history["cycle"], np.arange(fitted(None).n_iter_) + 1)
    assert history["n_nonzero"].max() > 1.2 * history["n_nonzero"][-1]


def test_a_multilevel_cycle_climbs_from_the_coarsest_level():
    history = fitted("multilevel").history_
    n_cycles = history["cycle"][-1]  # n_iter_ may be that of a smaller component.
    assert n_cycles > 1
    for cycle in range(1, n_cycles + 1):
        levels = history["level"][history["cycle"] == cycle]
        assert (np.diff(levels) <= 0).all() and levels[0] > 0 == levels[-1]
    assert history["level"][0] >= 2
    assert history["n_nonzero"].max() <= 1.1 * history["n_nonzero"][-1]
    assert history["n_free"].max() < fitted(None).history_["n_free"].max()
    assert fitted("multilevel").n_iter_ < fitted(None).n_iter_


def test_continuation_makes_one_sweep_for_each_larger_penalty():
    history = fitted("continuation").history_
    assert_array_equal(history["level"][:4], [3, 2, 1, 0])
    assert not history["level"][4:].any()
    assert (np.diff(history["n_nonzero"][:4]) > 0).all()
    correlations = np.abs(covariance(X) - np.eye(X.shape[1]))
    first = (0.4 + correlations.max()) / 2
    assert X.shape[1] < history["n_free"][0] <= X.shape[1] + 1.1 * (correlations > first).sum()


def test_divide_and_conquer_solves_parts_before_the_whole(monkeypatch):
    sizes, relax = [], _bcd.BlockDescent.relax

    def watched(descent, *arguments, **changes):
        swept = relax(descent, *arguments, **changes)
        graph = descent.iterate.precision().to_csr()
        sizes.append(np.bincount(connected_components(graph)[1]).max())
        return swept

    monkeypatch.setattr(_bcd.BlockDescent, "relax", watched)
    model = Model(0.4, acceleration="divide_and_conquer", block_size=5, tol=0.1).fit(X)
    assert_array_equal(model.history_["level"][:3], [2, 1, 0])
    assert sizes[0] < 0.3 * sizes[-1] < sizes[1] < 0.6 * sizes[-1]


@pytest.mark.parametrize("acceleration", ACCELERATIONS)
def test_the_objective_never_rises(acceleration):
    history = fitted(acceleration).history_
    own = history["level"] == 0 if acceleration == "continuation" else slice(None)
    assert np.diff(history["objective"][own]).max() < 1e-5 * X.shape[1]
    assert history["objective"][0] > history["objective"][-1]


def test_one_block_is_a_newton_method():
    def n_iter(block_size, tol):
        model = Model(0.1, acceleration=None, block_size=block_size, tol=tol, max_iter=500)
        return model.fit(make_data()).n_iter_

    assert n_iter(30, 1e-10) - n_iter(30, 1e-4) <= 4 < n_iter(8, 1e-10) - n_iter(8, 1e-4)


@pytest.mark.parametrize("acceleration", ACCELERATIONS[1:])
def test_another_acceleration_means_block_descent(acceleration):
    assert_same_bits(
        Model(0.4, acceleration=acceleration, block_size=64).fit(X), fitted(acceleration)
    )
    with pytest.raises(ValueError, match="schedule for solver='bcd'"):
        Model(solver="dense", acceleration=acceleration).fit(X)


@pytest.mark.parametrize("solver", ["dense", "bcd"])
def test_a_hub_is_found(solver):
    X = make_hub_graph(400, 1100, correlation=0.6, random_state=0)[0]
    model = Model(0.45, solver=solver).fit(X)
    assert_optimal(model, X)
    degrees = np.diff(model.sparse_precision_.indptr)
    assert degrees[0] > 1050 and degrees.argmax() == 0


def test_a_coarse_level_is_solved_on_its_own_pairs():
    rng = np.random.default_rng(0)
    data = np.hstack([make_groups([30], 100)[0], rng.standard_normal((100, 30))])
    component, S, penalty = component_of(data[:, rng.permutation(60)], 0.45)
    component = replace(component, start=Precision.identity(60).scaled(np.full(60, 1.2)))
    blocks = [Block(start, start + 10) for start in range(0, 60, 10)]
    descent = _bcd.BlockDescent(component, blocks, Policy(component, Options()))
    descent.iterate.refresh_logdet(1e-9)
    chosen = np.argsort(-descent.free_set().gradient)[:100]
    pairs = descent.free.take(chosen)

    for _ in range(8):
        swept = descent.relax(chosen, goal=1e-4)
    A, allowed = descent.iterate.precision().to_csr().toarray(), np.eye(60, dtype=bool)
    allowed[pairs.rows, pairs.columns] = allowed[pairs.columns, pairs.rows] = True
    assert not A[~allowed].any() and np.count_nonzero(A) > 150
    assert subgradient(S - np.linalg.inv(A), A, penalty)[allowed].max() < 2e-3
    expected = (S * A + penalty * np.abs(A)).sum() - np.linalg.slogdet(A)[1]
    assert swept.objective == pytest.approx(expected, abs=5e-3)


def test_a_long_solve_shows_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr("sklearn_mlsparse._reporting.progress._LONG_WAIT", 0)
    Model(0.4, solver="bcd", block_size=64, verbose=True).fit(X)
    *lines, last = capsys.readouterr().out.splitlines()
    assert any(re.search(r", about \d:\d\d:\d\d left$", line) for line in lines)
    assert "left" not in last
