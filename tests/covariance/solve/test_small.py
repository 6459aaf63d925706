"""The compiled routine for small problems, against the optimality conditions in NumPy."""

import numpy as np
import pytest
from covariance_parts import problem_of
from covariance_reference import correlation, make_data, make_weights, subgradient
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sklearn_mlsparse import MultilevelGraphicalLasso, graphical_lasso_path
from sklearn_mlsparse.covariance._problem.options import Options
from sklearn_mlsparse.covariance._solve.small import SmallSolver
from sklearn_mlsparse.covariance._solve.split import Piece


def test_a_batch_solves_each_component_and_lists_those_that_it_cannot():
    sizes = np.array([150, 17, 3, 3, 5] + [4] * 40)
    parts = [correlation(make_data(40, size, seed)) for seed, size in enumerate(sizes)]
    parts[2] = np.array([[1, 0.95, -0.95], [0.95, 1, 0.95], [-0.95, 0.95, 1]])
    S = block_diag(*parts)
    problem = problem_of(S, precomputed=True)
    piece = Piece(np.arange(len(S)), sizes, None, 0.2, None, None)
    solver = SmallSolver.for_components(problem, piece, Options(tol=1e-9))
    [(solution, failed)] = solver.solve([0.2], watched=True)
    assert list(failed) == [2] and solution.converged
    A, solved = solution.precision.to_csr().toarray(), np.repeat(np.arange(45) != 2, sizes)
    assert not A[~solved].any()
    A, S = A[np.ix_(solved, solved)], S[np.ix_(solved, solved)]
    penalty = 0.2 * (1 - np.eye(len(S)))
    optimality = subgradient(S - np.linalg.inv(A), A, penalty).sum() / np.abs(A).sum()
    found = solution.checks[-1]
    assert optimality <= found.optimality <= 1e-9
    expected = (S * A + penalty * np.abs(A)).sum(), np.linalg.slogdet(A)[1]
    assert_allclose((found.linear, found.logdet), expected)
    assert solution.history["objective"][-1] == pytest.approx(found.objective)
    assert solution.history["n_nonzero"][-1] == solution.precision.n_nonzero


@pytest.mark.parametrize("penalize_diagonal", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_fine_path_gives_the_cold_fits_in_fewer_sweeps(penalize_diagonal, weighted):
    X, alphas = make_data(), np.geomspace(2, 0.05, 60)
    params = {"penalize_diagonal": penalize_diagonal, "tol": 1e-6}
    params["penalty_weights"] = make_weights(30) if weighted else None
    path = graphical_lasso_path(X, alphas=alphas, **params)
    cold = [MultilevelGraphicalLasso(alpha, **params).fit(X) for alpha in alphas[5::9]]
    for model, A in zip(cold, path.precisions[5::9], strict=True):
        assert_allclose(A.toarray(), model.precision_, atol=1e-4)
    assert path.precisions[-1].nnz > 300
    assert path.n_iter[5::9].sum() < sum(model.n_iter_ for model in cold)
