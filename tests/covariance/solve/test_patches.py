import numpy as np
import pytest
from covariance_reference import residual
from scipy.signal import lfilter

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.covariance._linalg.precision import Precision
from sklearn_mlsparse.covariance._solve import choice as _choice
from sklearn_mlsparse.datasets import make_chain_graph

SIZE, ALPHA = 3000, 0.3


@pytest.fixture(scope="module")
def chain():
    X, _ = make_chain_graph(400, SIZE, random_state=0)
    return X, MultilevelGraphicalLasso(ALPHA, solver="dense", tol=1e-6).fit(X)


def test_patches_nearly_solve_a_local_graph(chain):
    X, exact = chain
    model = MultilevelGraphicalLasso(ALPHA).fit(X)
    assert model.solver_ == "bcd"
    assert model.history_["optimality"][0] < 1e-3
    assert exact.sparse_precision_.nnz >= 3 * SIZE - 2
    assert abs(model.sparse_precision_ - exact.sparse_precision_).max() < 5e-3


def test_a_start_that_is_not_definite_is_dropped(chain, monkeypatch):
    X, exact = chain

    def indefinite(component, graph, options):
        rows, columns = component.screened_pairs.rows, component.screened_pairs.columns
        return Precision(rows, columns, np.full(len(rows), -2.0), np.ones(component.size))

    monkeypatch.setattr(_choice, "patchwork", indefinite)
    model = MultilevelGraphicalLasso(ALPHA).fit(X)
    assert abs(model.sparse_precision_ - exact.sparse_precision_).max() < 5e-3


def test_a_warm_start_follows_the_penalty_and_then_stays(chain):
    X, exact = chain
    model = MultilevelGraphicalLasso(1.05 * ALPHA, warm_start=True, tol=1e-3).fit(X)
    solved = model.set_params(alpha=ALPHA).fit(X).sparse_precision_
    assert abs(solved - exact.sparse_precision_).max() < 5e-3
    assert abs(model.fit(X).sparse_precision_ - solved).max() < 1e-12


def test_a_narrow_band_whose_inverse_reaches_far_is_solved():
    X = lfilter([0.2], [1, -0.98], np.random.default_rng(0).standard_normal((400, 2600)))
    model = MultilevelGraphicalLasso(0.3, tol=1e-3).fit(X)
    assert model.solver_ == "dense" and model.sparse_precision_.nnz > 5 * 2600
    assert residual(model, X) < 1.05e-3
