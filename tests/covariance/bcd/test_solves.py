"""The linear solves of block descent, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_parts import iterate_of, make_factor_precision, solving_globally
from covariance_reference import each_dtype, make_precision, rounding
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.covariance._bcd import blocks
from sklearn_mlsparse.covariance._bcd.solves.halo import Breakdown
from sklearn_mlsparse.covariance._bcd.solves.sides import Sides, padded
from sklearn_mlsparse.covariance._bcd.solves.ssor import GlobalSolver
from sklearn_mlsparse.covariance._linalg.precision import Precision


def indices(*arguments):
    return np.arange(*arguments, dtype=np.int32)


@each_dtype
@pytest.mark.parametrize(("size", "degree"), [(1, 0), (30, 30), (300, 3)])
def test_a_halo_solve_meets_its_tolerance_over_all_rows(dtype, size, degree):
    rng = np.random.default_rng(0)
    A, sides = make_precision(size, degree), sp.csr_array(rng.poisson(3 / size, (37, size)) / 3)
    arrays = Sides(sides.indptr.astype(np.int64), np.int32(sides.indices), sides.data)
    tolerance, scale = 10 * rounding(dtype), A.diagonal()[:, None] ** -0.5
    rows, found = iterate_of(A).solve(arrays, indices(size), tolerance, dtype=dtype)
    assert found.dtype == dtype and not found[:, 37:].any()
    errors = np.linalg.norm(scale * (A @ found[:, :37] - sides.T), axis=0)
    assert (errors <= 1.05 * tolerance * np.linalg.norm(scale * sides.T.toarray(), axis=0)).all()
    assert_array_equal(rows, indices(size))


def test_a_halo_stays_local_where_the_inverse_decays():
    A = np.eye(500) + 0.3 * (np.eye(500, k=1) + np.eye(500, k=-1))
    own = indices(200, 220)
    rows, found = iterate_of(A).solve(Sides.units(own), own, 1e-6, extend=True, dtype=np.float64)
    assert_array_equal(rows[:20], own)
    assert len(set(rows)) == len(rows) < 60
    whole = np.zeros((500, 20))
    whole[rows] = found[:, :20]
    assert_allclose(whole, np.linalg.inv(A)[:, own], atol=3e-6)


def test_a_halo_solve_can_leave_a_block_out():
    A, rest = make_precision(60, 8), np.r_[indices(10), indices(30, 60)]
    found = iterate_of(A).solve(Sides.units(rest), rest, 1e-12, without=blocks.Block(10, 30))[1]
    assert_allclose(found[:, :40], np.linalg.inv(A[np.ix_(rest, rest)]), atol=1e-11)


@pytest.mark.parametrize(("size", "degree"), [(1, 0), (16, 16), (45, 45), (300, 3)])
def test_the_log_determinant_by_halo_solves(size, degree):
    A = make_precision(size, degree)
    found = [iterate_of(A)._halos.log_determinant(1e-5, count) for count in (1, 2)]
    assert found[0] == found[1] == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-7)


def test_an_indefinite_matrix_breaks_the_solves_down():
    iterate = iterate_of(np.eye(100) + 0.51 * (np.eye(100, k=1) + np.eye(100, k=-1)))
    with pytest.raises(Breakdown):
        iterate._halos.log_determinant(1e-5, 2)
    with pytest.raises(Breakdown):
        iterate.refresh_logdet(1e-6)


def solve_globally(A, sides, tolerance, dtype, n_threads):
    solver = GlobalSolver(iterate_of(A).off_diagonal, A.diagonal() ** -0.5)
    out = np.empty((len(A), padded(len(sides.starts) - 1)), dtype)
    solver.solve(*sides, indices(len(A)), tolerance, out, n_threads)
    return out


@each_dtype
@pytest.mark.parametrize("A", [np.eye(200), make_precision(200, 5), make_factor_precision()])
def test_a_global_solve_meets_its_tolerance_on_any_count_of_threads(dtype, A):
    size, rng = len(A), np.random.default_rng(0)
    sides = sp.csr_array(rng.poisson(3 / size, (37, size)) / 3)
    arrays = Sides(sides.indptr.astype(np.int64), np.int32(sides.indices), sides.data)
    tolerance, scale = 10 * rounding(dtype), A.diagonal()[:, None] ** -0.5
    found, again = (solve_globally(A, arrays, tolerance, dtype, count) for count in (1, 2))
    assert_array_equal(found, again)
    assert found.dtype == dtype and not found[:, 37:].any()
    errors = np.linalg.norm(scale * (A @ found[:, :37] - sides.T), axis=0)
    assert (errors <= 1.05 * tolerance * np.linalg.norm(scale * sides.T.toarray(), axis=0)).all()


def test_global_solves_follow_the_iterate():
    A, own = make_factor_precision(), indices(30, 50)
    iterate, factor = solving_globally(iterate_of(A)), np.linspace(1, 2, 400)

    def assert_inverts(A):
        rows, found = iterate.solve(Sides.units(own), own, 1e-10, extend=True)
        assert_array_equal(np.sort(rows), indices(400))
        assert_allclose(found[:, :20], np.linalg.inv(A)[rows][:, own], atol=1e-8)

    assert_inverts(A)
    iterate.update(blocks.Block(0, 10), Precision.identity(10), 0)
    A[:10], A[:, :10] = np.eye(400)[:10], np.eye(400)[:, :10]
    assert_inverts(A)
    iterate.rescale(factor)
    A *= np.outer(factor, factor)
    assert_inverts(A)
    iterate.refresh_logdet(1e-9)
    assert iterate.is_global and iterate.logdet == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-6)


@each_dtype
def test_an_indefinite_matrix_breaks_global_solves_down(dtype):
    A = make_factor_precision() - 0.1 * np.eye(400)
    assert np.linalg.eigvalsh(A)[0] < 0
    with pytest.raises(Breakdown):
        solve_globally(A, Sides.units(indices(16)), 1e-5, dtype, 1)


def test_the_overlap_covers_the_rows_that_residuals_share():
    A = np.eye(500) + 0.3 * (np.eye(500, k=1) + np.eye(500, k=-1))
    iterate = iterate_of(A)
    found = iterate.solve(Sides.units(indices(500)), indices(500), 1e-6)[1][:, :500]
    shared = np.count_nonzero(A @ found - np.eye(500), axis=1).max()
    assert 16 < shared <= iterate.take_overlap() <= 64
    assert iterate.take_overlap() == 0
