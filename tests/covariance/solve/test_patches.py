import numpy as np
import pytest

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.covariance._linalg.precision import Precision
from sklearn_mlsparse.covariance._solve import choice as _choice
from sklearn_mlsparse.datasets import make_chain_graph

SIZE, ALPHA = 3000, 0.3


@pytest.fixture(scope="module")
def chain():
    X, _ = make_chain_graph(400, SIZE, random_state=0)
    return X, MultilevelGraphicalLasso(ALPHA, solver="dense", tol=1e-6).fit(X)


@pytest.fixture
def starts(monkeypatch):
    """Those that the patches have made."""
    made, patchwork = [], _choice.patchwork

    def recorded(*arguments):
        made.append(patchwork(*arguments))
        return made[-1]

    monkeypatch.setattr(_choice, "patchwork", recorded)
    return made


def test_patches_nearly_solve_a_local_graph(chain, starts):
    X, exact = chain
    model = MultilevelGraphicalLasso(ALPHA).fit(X)
    assert [start.size for start in starts] == [SIZE]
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


def test_patches_replace_a_warm_start_unless_it_may_be_optimal(chain, starts):
    X, exact = chain
    model = MultilevelGraphicalLasso(1.05 * ALPHA, warm_start=True, tol=1e-3).fit(X)
    solved = model.set_params(alpha=ALPHA).fit(X).sparse_precision_
    assert len(starts) == 2 and len(model.history_["level"]) == 1  # A check, and no sweep.
    assert abs(solved - exact.sparse_precision_).max() < 5e-3
    assert abs(model.fit(X).sparse_precision_ - solved).max() < 1e-12
    assert len(starts) == 2
