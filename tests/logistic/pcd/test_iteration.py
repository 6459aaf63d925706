"""PCD-CG and its metrics on small quadratics, judged by the optimality conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sklearn_mlsparse._lasso.pcd_cg import ConjugateShrinkage, pcd_cg
from sklearn_mlsparse.logistic._pcd.blocks import shrink_in_blocks
from sklearn_mlsparse.logistic._problem.penalty import Penalty

SIZE = 30


def lasso(bounded):
    l1 = np.where(np.arange(SIZE) < 3, 0, 0.5)
    bounds = (np.resize([0, -0.1, -np.inf], SIZE), np.resize([0.2, np.inf], SIZE))
    return Penalty(l1, 0 * l1, *(bounds if bounded else ()))


def gram(size, rng):
    columns = rng.normal(size=(size, 2 * size)) + rng.normal(size=2 * size)
    return columns @ columns.T / max(size, 1)


def assert_minimises(coef, slope, penalty, atol):
    """No coordinate can gain by moving up or down."""
    lower, upper = (-np.inf, np.inf) if penalty.lower is None else penalty[2:]
    up = np.where(coef < upper, slope + penalty.l1 * np.where(coef < 0, -1, 1), 0)
    down = np.where(coef > lower, -slope + penalty.l1 * np.where(coef > 0, -1, 1), 0)
    assert ((coef >= lower) & (coef <= upper)).all()
    assert 3 < np.count_nonzero(coef) < SIZE
    assert min(up.min(), down.min()) > -atol


def run(matrix, start, slope, penalty, n_iterations):
    model = ConjugateShrinkage(start, slope, penalty.l1, matrix.dot, penalty.bounds())
    for _ in range(n_iterations):
        shrunk = penalty.shrink(model.coef, model.slope, matrix.diagonal() / model.step_size)
        assert model.iterate(shrunk, model.promise(shrunk)) >= 0
    return model


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_minimiser_and_knows_its_gain(seed, bounded):
    rng, penalty = np.random.default_rng(seed), lasso(bounded)
    matrix, slope, start = gram(SIZE, rng), rng.normal(size=SIZE), rng.normal(0, 0.1, SIZE)
    start = penalty.clip(start)
    model = run(matrix, start, slope, penalty, 100)
    step = model.coef - start
    assert_minimises(model.coef, slope + matrix @ step, penalty, 1e-9)
    l1_rise = penalty.l1 @ (np.abs(model.coef) - np.abs(start))
    assert_allclose(-model.gain, slope @ step + step @ matrix @ step / 2 + l1_rise)


@pytest.mark.parametrize(("max_iter", "enough"), [(2, False), (200, True)])
def test_the_whole_iteration_says_whether_it_met_its_forcing(max_iter, enough):
    rng, penalty = np.random.default_rng(0), lasso(False)
    matrix, first = gram(SIZE, rng), rng.normal(size=SIZE)
    options = {"diagonal": matrix.diagonal(), "forcing": 1e-6, "max_iter": max_iter}
    coef, slope, solved = pcd_cg(np.zeros(SIZE), first, penalty.l1, matrix.dot, **options)
    assert_allclose(slope, first + matrix @ coef, atol=1e-12)
    assert solved == enough
    if enough:
        assert_minimises(coef, slope, penalty, 1e-4)


def test_a_variable_that_is_bound_for_zero_arrives_though_the_best_step_is_shorter():
    matrix, start = np.full((3, 3), 0.5) + np.diag([0.5] * 3), np.array([1, 1, 1e-6])
    model = run(matrix, start, np.array([-2.0, -2.0, 0.0]), Penalty(np.ones(3), np.zeros(3)), 1)
    assert_allclose(model.coef, [2, 2, 0], rtol=1e-12, atol=0)


def test_without_a_penalty_it_is_conjugate_gradients():
    rng = np.random.default_rng(0)
    matrix, slope, zeros = gram(6, rng), rng.normal(size=6), np.zeros(6)
    model = run(matrix, zeros, slope, Penalty(zeros, zeros), 6)
    assert_allclose(model.coef, -np.linalg.solve(matrix, slope), rtol=1e-8)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("unit", [1, 1e-60])
def test_blocks_are_solved_each_by_itself(unit, bounded):
    rng, penalty = np.random.default_rng(0), lasso(bounded)
    blocks = [gram(size, rng) for size in (12, 0, 17, 1)]
    matrix, slope, coef = block_diag(*blocks), rng.normal(size=SIZE), np.zeros(SIZE)
    unit_blocks = [b / np.sqrt(np.outer(b.diagonal(), b.diagonal())) for b in blocks]
    for _ in range(40):  # A variable that its own slope holds still must wait for the next call.
        coef = shrink_in_blocks(
            matrices=np.concatenate([b.ravel() for b in unit_blocks]).astype(np.float32),
            bounds=np.array([0, 12, 12, 29, 30], dtype=np.int64),
            scale=unit * np.sqrt(matrix.diagonal()),
            coef=coef,
            slope=unit**2 * (slope + matrix @ coef),
            penalty=penalty._replace(l1=unit**2 * penalty.l1),
            n_sweeps=50,
            n_threads=2,
        )
    assert_minimises(coef, slope + matrix @ coef, penalty, 1e-6)
