"""Strongly linked variables that are relaxed at the same time."""

import numpy as np
import pytest
from covariance_parts import component_of
from covariance_reference import make_data, residual

from sklearn_mlsparse import MultilevelGraphicalLasso, graphical_lasso_path
from sklearn_mlsparse.covariance._dual import shortcuts
from sklearn_mlsparse.covariance._dual.iterate import DualIterate
from sklearn_mlsparse.covariance._dual.ordering import colour_size, order_by_colour


def with_twins(size, distance):
    """In each run of ``2 * distance`` columns, the second half nearly copies the first."""
    rng = np.random.default_rng(0)
    X = make_data(100, size) + rng.standard_normal((100, 1))
    runs = X.reshape(100, -1, 2, distance)
    runs[:, :, 1] = runs[:, :, 0] + 0.1 * rng.standard_normal(runs[:, :, 0].shape)
    return runs.reshape(100, size)


def test_twins_get_different_colours():
    order = order_by_colour(component_of(with_twins(256, 1), 0.3)[0])
    assert sorted(order) == list(range(256))
    colours = np.argsort(order) // colour_size(256)
    assert (colours[::2] != colours[1::2]).all()


def test_a_pair_of_twins_in_chunks_side_by_side_does_not_oscillate():
    """Variables 0 and 16 are relaxed at the same time, and 1.3 (1 + b) is over 2."""
    rng = np.random.default_rng(0)
    X = make_data(100, 128) + rng.standard_normal((100, 1))
    X[:, 16] = X[:, 0] + 0.1 * rng.standard_normal(100)
    dual = DualIterate(component_of(X, 0.05)[0], np.float64)
    dual.start_cold()
    changes = [dual.sweep(1.3, 2) for _ in range(20)]
    assert dual.coefs.count() > 5 * 128
    assert changes[-1] < 1e-4 * changes[0]


@pytest.mark.parametrize("distance", [1, 16])
def test_a_fit_converges_though_every_variable_has_a_twin(distance):
    """Over-relaxed sweeps side by side stall here, and the fit must back off from them."""
    X = with_twins(256, distance)
    model = MultilevelGraphicalLasso(0.05).fit(X)
    assert model.sparse_precision_.nnz > 5 * 256 and residual(model, X) < 1.05e-4


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_path_into_tiled_sweeps_keeps_its_matrices_in_order(monkeypatch, diagonal):
    """The first penalty passes too few pairs for tiles, and all three have the same component."""
    X, alphas, reordered = make_data(400, 200), [0.15, 0.05, 0.04], []
    monkeypatch.setattr(shortcuts, "_TILED_BYTES", 0)
    monkeypatch.setattr(
        "sklearn_mlsparse.covariance._dual.solver.order_by_colour",
        lambda component: reordered.append(component.size) or order_by_colour(component),
    )
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    path = graphical_lasso_path(X, alphas=alphas, penalize_diagonal=diagonal)
    assert reordered == [200]
    for alpha, A in zip(alphas, path.precisions, strict=True):
        model = MultilevelGraphicalLasso(alpha, penalize_diagonal=diagonal)
        model.sparse_precision_ = A
        assert A.nnz > 2 * 200 and residual(model, X) < 1.05e-4
