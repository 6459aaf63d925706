import time

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_mlsparse import MultilevelGraphicalLasso, MultilevelGraphicalLassoCV
from sklearn_mlsparse._runtime.tasks import run_tasks
from sklearn_mlsparse.datasets import make_hub_graph


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_results_come_in_order(backend):
    with joblib.parallel_config(backend=backend):
        assert list(run_tasks(pow, 2, [(k,) for k in range(9)], 2)) == [2**k for k in range(9)]


def test_a_backend_without_generators(monkeypatch):
    monkeypatch.setattr(joblib.parallel.ThreadingBackend, "supports_retrieve_callback", False)
    with joblib.parallel_config(backend="threading"):
        assert list(run_tasks(pow, 2, [(1,), (2,)], 2)) == [2, 4]


def test_a_failure_reaches_the_caller():
    with joblib.parallel_config(backend="threading"), pytest.raises(ZeroDivisionError):
        list(run_tasks(divmod, 1, [(1,), (0,), (2,)], 2))


def test_abandoned_work_ends_quietly():
    started, finished = [], []

    def work(_, index):
        started.append(index)
        time.sleep(0.02)
        finished.append(index)

    with joblib.parallel_config(backend="threading"):
        results = run_tasks(work, None, [(k,) for k in range(200)], 2)
        next(results)
        results.close()
    assert sorted(started) == sorted(finished)
    assert len(started) < 200


@pytest.mark.parametrize(
    "model",
    [MultilevelGraphicalLasso(0.55), MultilevelGraphicalLassoCV(alphas=[0.6], cv=2)],
    ids=["fit", "search"],
)
def test_processes_change_no_bit(model):
    X, _ = make_hub_graph(150, 1200, n_hubs=8, random_state=0)  # joblib maps it read-only.
    local = model.set_params(n_jobs=None).fit(X).sparse_precision_
    spread = model.set_params(n_jobs=2).fit(X).sparse_precision_
    assert local.nnz > 2000
    assert_array_equal(spread.toarray(), local.toarray())
    assert np.isfinite(model.score(X))
