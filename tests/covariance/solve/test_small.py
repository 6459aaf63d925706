"""The compiled routine for small problems, against the optimality conditions in NumPy."""

import numpy as np
import pytest
from covariance_reference import correlation, make_data, make_weights, subgradient
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sklearn_mlsparse import MultilevelGraphicalLasso, graphical_lasso_path


def test_small_components_are_solved_together_and_their_figures_add_up():
    sizes = [150, 90, 17, 3, 3, 5] + [4] * 60
    S = block_diag(*[correlation(make_data(40, size, seed)) for seed, size in enumerate(sizes)])
    model = MultilevelGraphicalLasso(0.2, covariance="precomputed", tol=1e-9).fit(S)
    A, penalty = model.precision_, 0.2 * (1 - np.eye(len(S)))
    optimality = subgradient(S - np.linalg.inv(A), A, penalty).sum() / np.abs(A).sum()
    assert optimality <= model.optimality_ <= 1e-9
    objective = (S * A + penalty * np.abs(A)).sum() - np.linalg.slogdet(A)[1]
    assert model.history_["objective"][-1] == pytest.approx(objective)
    assert model.history_["n_nonzero"][-1] == np.count_nonzero(A) > 2 * len(S)


@pytest.mark.parametrize("alpha", [0.2, 0.5])
def test_an_indefinite_component_among_small_ones_is_solved_or_refused(alpha):
    indefinite = np.array([[1, 0.95, -0.95], [0.95, 1, 0.95], [-0.95, 0.95, 1]])
    S = block_diag(indefinite, *[correlation(make_data(40, 8, seed)) for seed in range(25)])
    model = MultilevelGraphicalLasso(alpha, covariance="precomputed", tol=1e-8)
    if alpha < 0.45:  # The least that lets the three correlations shrink to a half.
        with pytest.raises(ValueError, match="unbounded"):
            model.fit(S)
        return
    A = model.fit(S).precision_
    assert subgradient(S - np.linalg.inv(A), A, alpha * (1 - np.eye(len(S)))).max() < 1e-5
    assert A[:3, :3].all()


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
