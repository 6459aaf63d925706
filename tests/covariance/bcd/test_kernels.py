"""The parts of block coordinate descent, each against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from covariance_parts import component_of, iterate_of
from covariance_reference import (
    make_data,
    make_precision,
    subgradient,
)
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.covariance._bcd import blocks
from sklearn_mlsparse.covariance._bcd.entries import Candidates
from sklearn_mlsparse.covariance._bcd.free_set import (
    Subproblem,
    free_entries,
    inverse_columns,
    likely_pairs,
)
from sklearn_mlsparse.covariance._bcd.policy import NewtonEffort
from sklearn_mlsparse.covariance._bcd.steps.corrections import best_scaling, with_best_diagonal
from sklearn_mlsparse.covariance._bcd.steps.curvature import (
    Neighbourhood,
    StoredCurvature,
    block_curvature,
)
from sklearn_mlsparse.covariance._bcd.steps.newton import line_search, newton_direction
from sklearn_mlsparse.covariance._linalg.rows import Rows
from sklearn_mlsparse.covariance._problem.component import UnboundedError


def indices(*arguments):
    return np.arange(*arguments, dtype=np.int32)


def test_rows():
    def dense(*span):
        i, j, values = matrix.entries(*span)
        return sp.coo_array((values, (i, j)), A.shape).toarray()

    A, matrix, factor = make_precision(50, 20), Rows(50), np.linspace(1, 2, 50)
    assert matrix.count() == 0 and not dense().any()
    for part in np.array_split(np.random.default_rng(0).permutation(2500), 7):
        i, j = np.int32(np.divmod(part, 50))
        matrix.extend(i, j, A[i, j])
    assert_array_equal(dense(), A)
    assert_array_equal(dense(0, 9), A * (np.arange(50) < 9)[:, None])
    matrix.scale(factor)
    matrix.clear(10, 20, indices(30, 40))
    A[10:20] = A[30:40, 10:20] = 0
    assert_allclose(dense(), A * np.outer(factor, factor))
    assert matrix.count() == np.count_nonzero(A)


class Block:
    """The first block of a problem at a point that is not optimal, and the dense matrices."""

    def __init__(self, count, spare_bytes=1e9, accuracy=1e-12):
        self.component, self.S, self.penalty = component_of(make_data(80, 50), 0.2, weighted=True)
        self.A = np.where(self.penalty < np.inf, make_precision(50, 3), 0)
        self.W, self.iterate, self.accuracy = np.linalg.inv(self.A), iterate_of(self.A), accuracy
        self.blocks = [blocks.Block(0, count), blocks.Block(count, 50)][: 1 + (count < 50)]
        self.entries, inverse = self.free(likely_pairs(self.component, self.blocks))
        self.at = self.entries.rows, self.entries.columns
        around = Neighbourhood(self.blocks[0], self.entries, inverse)
        self.curvature = block_curvature(self.iterate, around, accuracy, spare_bytes)

    def free(self, candidates, restricted=False):
        subproblem = Subproblem(self.component, candidates, restricted)
        inverse = inverse_columns(self.iterate, self.blocks[0], subproblem, self.accuracy)
        return free_entries(self.iterate, self.blocks[0], subproblem, inverse), inverse

    def dense(self, values):
        matrix = np.zeros((50, 50))
        matrix[self.at] = matrix[self.at[::-1]] = values
        return matrix

    def moved(self, values):
        return np.where(self.dense(1), self.dense(values), self.A)

    def hessian_times(self, values):
        return (self.W @ self.dense(values) @ self.W)[self.at]

    def objective(self, A):
        linear = (self.S * A).sum() + self.penalty[A != 0] @ np.abs(A[A != 0])
        return linear - np.log(np.linalg.eigvalsh(A)).sum()


# The only block, one with few neighbours, and one whose neighbours' inverse is never formed.
EXACT = [(50, 1e9), (33, 1e9), (9, 0)]
each_exact_block = pytest.mark.parametrize(("count", "spare_bytes"), EXACT)
each_block = pytest.mark.parametrize(("count", "spare_bytes"), [*EXACT, (9, 1e9)])


@pytest.mark.parametrize("count", [50, 42, 9])
def test_the_free_set_and_its_gradient(count):
    block = Block(count)
    gradient, own = block.S - block.W, np.arange(50) < count
    free = ((np.abs(gradient) > block.penalty) | (block.A != 0)) & (own | own[:, None])
    rows, columns = np.int32(np.nonzero(np.triu(block.penalty < np.inf, 1)))
    candidates = Candidates(rows, columns, block.S[rows, columns], block.blocks)
    for entries in (block.entries, block.free(candidates, restricted=True)[0]):
        assert_array_equal(entries[:2], block.at)
        assert_array_equal(block.dense(1), free)
        expected = [matrix[block.at] for matrix in (block.S, block.penalty, block.A, gradient)]
        assert_allclose(entries[2:], expected, atol=1e-10)


@each_block
@pytest.mark.parametrize(("accuracy", "atol"), [(1e-12, 1e-9), (1e-5, 2e-4)])
def test_the_hessian_product(count, spare_bytes, accuracy, atol):
    block = Block(count, spare_bytes, accuracy)
    direction = np.random.default_rng(0).standard_normal(len(block.at[0]))
    found, expected = block.curvature.product(direction), block.hessian_times(direction)
    if getattr(block.curvature, "exact", True):
        assert_allclose(found, expected, atol=atol)
    else:
        assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)
    assert isinstance(block.curvature, StoredCurvature) == (spare_bytes > 0)


def test_the_hessian_and_its_diagonal():
    block = Block(33)
    expected = np.array([block.hessian_times(unit) for unit in np.eye(len(block.at[0]))]).T
    assert_allclose(block.curvature.diagonal(), expected.diagonal(), atol=1e-10)
    weights = block.entries.copies()[:, None]
    assert_allclose(block.curvature.matrix(), weights * expected, atol=1e-10)


@each_block
@pytest.mark.parametrize(("accuracy", "atol"), [(1e-12, 1e-9), (1e-5, 2e-4)])
def test_the_schur_complement_along_a_line(count, spare_bytes, accuracy, atol):
    block = Block(count, spare_bytes, accuracy)
    direction = np.random.default_rng(0).standard_normal(len(block.at[0]))
    eigenvalues = np.linalg.eigvals(block.W @ block.dense(direction)).real
    schur_at, longest = block.curvature.schur_complement(direction), -1 / eigenvalues.min()
    for length in (0.01 * longest, 0.7 * longest):
        expected = np.linalg.inv(
            np.linalg.inv(block.A + length * block.dense(direction))[:count, :count]
        )
        assert_allclose(np.triu(schur_at(length)[:, :count]), np.triu(expected), atol=atol)


@each_exact_block
def test_the_direction_minimises_the_model(count, spare_bytes):
    block = Block(count, spare_bytes)
    entries = block.entries
    direction, _ = newton_direction(entries, block.curvature, NewtonEffort(1e-8, 500))
    x, gradient = entries.value + direction, entries.gradient + block.hessian_times(direction)
    assert (x == 0).any() and x[entries.value == 0].any()
    assert subgradient(gradient, x, entries.penalty).max() < 1e-6


@each_block
def test_a_newton_step_lowers_the_objective(count, spare_bytes):
    block = Block(count, spare_bytes)
    direction, norm_squared = newton_direction(
        block.entries, block.curvature, NewtonEffort(0.1, 60)
    )
    product = block.W @ block.dense(direction)
    assert norm_squared == pytest.approx(np.trace(product @ product), rel=0.03)
    step = line_search(block.entries, block.curvature, direction, norm_squared)
    corrected = with_best_diagonal(block.entries, step)
    moved, best = block.moved(step.values), block.moved(corrected.values)
    assert block.objective(best) < block.objective(moved) < block.objective(block.A)
    assert step.logdet_change == pytest.approx(np.linalg.slogdet(block.W @ moved)[1])
    assert corrected.logdet_change == pytest.approx(np.linalg.slogdet(block.W @ best)[1])
    errors = [np.abs(np.linalg.inv(A).diagonal()[:count] - 1).max() for A in (moved, best)]
    assert errors[1] < errors[0] / 3
    block.iterate.update(block.blocks[0], block.entries._replace(value=step.values).precision(), 0)
    assert_array_equal(block.iterate.precision().to_csr().toarray(), moved)
    assert block.iterate.n_nonzero == np.count_nonzero(moved)


def test_rescaling_converges_to_the_best_factors():
    M = 3 * make_precision(40, 4)
    rows, columns = np.int32(np.nonzero(np.triu(M, 1)))

    def objective(logs):
        return np.exp(logs) @ M @ np.exp(logs) - 2 * logs.sum()

    logs, values = np.zeros(40), [objective(np.zeros(40))]
    for _ in range(4):
        scaled = M * np.exp(logs + logs[:, None])
        logs += np.log(best_scaling(rows, columns, scaled[rows, columns], scaled.diagonal()))
        values.append(objective(logs))
    assert (np.diff(values) <= 0).all()
    assert_allclose(logs, scipy.optimize.minimize(objective, np.zeros(40)).x, atol=1e-4)
    with pytest.raises(UnboundedError):
        best_scaling(rows, columns, np.full(len(rows), -100.0), M.diagonal())
