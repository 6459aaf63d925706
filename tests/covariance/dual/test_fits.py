"""The column relaxation on copied, smooth and fully linked variables, judged in NumPy."""

import numpy as np
import pytest
from covariance_reference import assert_same_bits, duality_gap, make_data, make_weights, residual
from scipy.ndimage import gaussian_filter1d
from threadpoolctl import threadpool_limits

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse._runtime import threads


def with_twins(size, distance):
    """In each run of ``2 * distance`` columns, the second half nearly copies the first."""
    rng = np.random.default_rng(0)
    X = make_data(100, size) + rng.standard_normal((100, 1))
    runs = X.reshape(100, -1, 2, distance)
    runs[:, :, 1] = runs[:, :, 0] + 0.1 * rng.standard_normal(runs[:, :, 0].shape)
    return runs.reshape(100, size)


def smooth(size, width):
    sharp, blurred = np.random.default_rng(0).standard_normal((2, 300, size))
    X = gaussian_filter1d(blurred, width, axis=1)
    return X / X.std(axis=0) + 0.01 * sharp


@pytest.mark.parametrize("distance", [1, 16])
def test_twins_converge_to_the_same_bits_on_any_count_of_threads(distance, monkeypatch):
    X, models = with_twins(256, distance), []
    monkeypatch.setattr(threads._crowding, "known_until", np.inf)
    monkeypatch.setattr(threads._crowding, "crowded", False)
    for count in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        with threadpool_limits(count, "openmp"):
            models.append(MultilevelGraphicalLasso(0.05).fit(X))
    assert models[0].sparse_precision_.nnz > 5 * 256 and residual(models[0], X) < 1.05e-4
    assert_same_bits(*models)


@pytest.mark.parametrize(("size", "alpha"), [(60, 1e-2), (60, 2e-4), (200, 1e-2), (200, 1e-3)])
def test_smooth_data_converges_at_the_defaults(size, alpha):
    X = smooth(size, 5)
    model = MultilevelGraphicalLasso(alpha).fit(X)
    assert model.sparse_precision_.nnz > 5 * size and residual(model, X) < 1.05e-4
    assert model.error_bound_ < 1.01e-5 * size


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_nearly_full_graph(tol, weighted):
    X, weights = make_data(600, 200), make_weights(200) if weighted else None
    model = MultilevelGraphicalLasso(0.003, tol=tol, penalty_weights=weights).fit(X)
    assert model.sparse_precision_.nnz > 0.6 * 200**2 and residual(model, X) < 1.05 * tol
    assert weighted or duality_gap(model, X) < max(200 * tol, 1e-5)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_graph_with_many_edges_at_each_variable(diagonal):
    X = with_twins(256, 1)
    model = MultilevelGraphicalLasso(0.1, penalize_diagonal=diagonal).fit(X)
    assert model.sparse_precision_.nnz > 16 * 256 and residual(model, X) < 1.05e-4
