"""Fits on a real cluster of two worker processes, on the loopback interface."""

import os
import time
from unittest import mock

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.base import clone

from sklearn_mlsparse import (
    JointGraphicalLasso,
    JointGraphicalLassoCV,
    MultilevelGraphicalLasso,
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    MultilevelGraphicalLassoStARS,
    MultilevelL1LogisticRegression,
    MultilevelL1LogisticRegressionCV,
    bootstrap_edges,
    edge_tests,
    graphical_lasso_path,
)
from sklearn_mlsparse._runtime.tasks import run_tasks
from sklearn_mlsparse.datasets import make_hub_graph, make_planar_graph, make_sparse_classification

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


def make_recorder():
    class Recorder(distributed.SchedulerPlugin):  # Local, so that it is pickled by value.
        """Notes who finished each task."""

        name = "recorder"

        def start(self, scheduler):
            self.finished = []

        def transition(self, key, start, finish, *args, **details):
            if (start, finish) == ("processing", "memory"):
                self.finished.append((key, details["worker"], details["nbytes"]))

    return Recorder()


@pytest.fixture(scope="module")
def own_environment():
    """Dask sets its workers' thread limits in this process's environment, and leaves them."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(scope="module")
def cluster(own_environment):
    local = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=3e9,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})  # Always restart.
    with patient, local, distributed.Client(local) as client:
        client.register_plugin(make_recorder())
        client.amm.stop()  # It drops idle copies every two seconds, which would upset counts.
        yield local, client


@pytest.fixture
def client(cluster):
    local, client = cluster
    client.wait_for_workers(2, timeout=60)
    local.scheduler.plugins["recorder"].finished.clear()
    with joblib.parallel_config(backend="dask"):
        yield client


def finished(client, prefix):
    """The worker and the result's size, for each finished task of a kind."""
    records = client.cluster.scheduler.plugins["recorder"].finished
    return [(worker, size) for key, worker, size in records if key.startswith(prefix)]


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@pytest.fixture(scope="module")
def X():
    """Components of many sizes."""
    hubs, _ = make_hub_graph(150, 900, n_hubs=6, random_state=0)
    return np.hstack([hubs, make_planar_graph(150, 500, random_state=0)[0]])


def assert_same(spread, local):
    assert local.nnz > 2 * local.shape[0]
    assert_array_equal(spread.toarray(), local.toarray())


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (MultilevelGraphicalLasso(0.58), np.asarray),
        (MultilevelGraphicalLasso(0.58, solver="bcd"), np.float32),
        (MultilevelGraphicalLasso(0.58, penalty_weights=([0], [1000], [0])), sp.csr_array),
        (MultilevelGraphicalLassoCV(alphas=[0.58], cv=4), np.asarray),
        (MultilevelGraphicalLassoIC(alphas=[0.58]), np.asarray),
    ],
    ids=["dense", "bcd", "sparse", "search", "criterion"],
)
def test_the_result_is_the_local_one(client, X, model, form):
    local = clone(model).set_params(n_jobs=1).fit(form(X))
    assert not finished(client, "")
    spread = clone(model).set_params(n_jobs=-1).fit(form(X))
    assert_same(spread.sparse_precision_, local.sparse_precision_)
    for name, values in getattr(local, "cv_results_", {}).items():
        assert_array_equal(spread.cv_results_[name], values)
    assert {worker for worker, _ in finished(client, "_run_task")} == set(client.nthreads())


def test_the_automatic_budget_is_half_of_a_workers_limit(client):
    def refusal(n_jobs):
        X = np.random.default_rng(0).standard_normal((10, 100_000), dtype=np.float32)
        with pytest.raises(MemoryError) as caught:
            MultilevelGraphicalLasso(1e-3, n_jobs=n_jobs).fit(X)
        return str(caught.value)

    assert "max_memory allows 1.5 GB" in refusal(-1)
    assert "max_memory allows 1.5 GB" in client.submit(refusal, None).result()


@pytest.mark.parametrize(
    "model", [JointGraphicalLasso(0.4), JointGraphicalLassoCV(alphas=[0.4], cv=2)], ids=repr
)
def test_joint_fits_are_the_local_ones(client, X, model):
    local, spread = (clone(model).set_params(n_jobs=k).fit([X[:70], X[70:]]) for k in (1, -1))
    assert_same(spread.sparse_precisions_[1], local.sparse_precisions_[1])
    assert len(finished(client, "_run_task")) > 1


def test_edge_tests_are_the_local_ones(client):
    X, _ = make_planar_graph(150, 600, random_state=0)
    local, spread = (edge_tests(X, n_jobs=k) for k in (1, -1))
    assert len(local["source"]) > 10 and finished(client, "_run_task")
    assert_array_equal(spread["p_value"], local["p_value"])


def test_subsamples_and_resamples_are_the_local_ones(client):
    X, _ = make_hub_graph(100, 30, random_state=0)
    stars = [MultilevelGraphicalLassoStARS(n_subsamples=4, n_jobs=k).fit(X) for k in (1, -1)]
    assert_array_equal(stars[1].instability_, stars[0].instability_)
    n_tasks = len(finished(client, "_run_task"))
    model = MultilevelGraphicalLasso(0.3)
    local, spread = (bootstrap_edges(model, X, n_resamples=6, n_jobs=k) for k in (1, -1))
    assert local["lower"].any()
    for name, column in local.items():
        assert_array_equal(spread[name], column)
    assert len(finished(client, "_run_task")) > n_tasks > 1


def test_the_logistic_search_is_the_local_one(client):
    X, y = make_sparse_classification(300, 1000, random_state=0)
    local, spread = (
        MultilevelL1LogisticRegressionCV(Cs=5, cv=4, n_jobs=n_jobs).fit(X, y) for n_jobs in (1, -1)
    )
    assert local.coef_.any()
    assert_array_equal(spread.scores_, local.scores_)
    assert_array_equal(spread.coef_, local.coef_)
    assert len(finished(client, "_run_task")) > 1


def test_the_data_is_not_sent_for_each_penalty_and_is_then_released(client):
    X, _ = make_hub_graph(150, 900, n_hubs=3, random_state=0)  # Each star is worth a task.
    graphical_lasso_path(X, alphas=np.linspace(0.5, 0.44, 8), n_jobs=-1)
    assert len(finished(client, "_run_task")) > 16
    assert len(finished(client, "_shared_data")) == 2  # For the screen, and for the components.
    assert eventually(lambda: not client.cluster.scheduler.tasks)


def test_a_failure_reaches_the_caller_and_ends_the_work(client):
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(lambda _, k: time.sleep(0.1 / k), None, [(0,)] + [(1,)] * 300, -1))
    assert eventually(lambda: not any(client.processing().values()))
    assert len(finished(client, "_run_task")) < 300


def test_abandoned_work_ends_quietly(client):
    results = run_tasks(lambda _: time.sleep(0.1), np.ones(1000), [()] * 200, -1)
    next(results)
    results.close()
    assert eventually(lambda: not client.cluster.scheduler.tasks)
    assert len(finished(client, "_run_task")) < 200


def test_a_fit_inside_a_task_can_spread_too(client, X):
    def fit():
        with joblib.parallel_config(backend="dask"):
            return MultilevelGraphicalLasso(0.58, n_jobs=-1).fit(X).sparse_precision_

    local = MultilevelGraphicalLasso(0.58, n_jobs=1).fit(X).sparse_precision_
    results = client.gather([client.submit(fit, pure=False) for _ in range(2)])
    for spread in results:  # There the fit's width is a worker's, which changes its rounding.
        assert abs(spread - local).max() < 1e-2


@pytest.mark.parametrize("n_lost", [1, 2], ids=["one worker", "every holder of the data"])
def test_losing_workers_in_mid_fit_changes_nothing(client, X, n_lost):
    class Fatal(distributed.WorkerPlugin):
        """Ends a worker's process, with no farewell, as it starts its second task."""

        def __init__(self, doomed):
            self.doomed, self.count = doomed, 0

        def setup(self, worker):
            self.address = worker.address

        def transition(self, key, start, finish, **details):
            self.count += finish == "executing" and key.startswith("_run_task")
            if self.count == 2 and self.address in self.doomed:
                os._exit(1)

    doomed = set(list(client.nthreads())[:n_lost])
    client.register_plugin(Fatal(doomed), name="fatal")
    spread = MultilevelGraphicalLasso(0.58, n_jobs=-1).fit(X)
    assert not doomed & set(client.nthreads())
    local = MultilevelGraphicalLasso(0.58, n_jobs=1).fit(X)
    assert_same(spread.sparse_precision_, local.sparse_precision_)


def test_a_task_that_kills_its_workers_is_an_error_and_not_a_hang(client, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(distributed.KilledWorker):
        list(run_tasks(lambda _, safe: safe or os._exit(1), None, [(True,), (False,)], -1))


@pytest.mark.parametrize("estimator", [MultilevelGraphicalLasso, MultilevelL1LogisticRegression])
def test_models_with_equal_parameters_are_not_mistaken_for_each_other(estimator):
    samples = np.random.default_rng(0).standard_normal((2, 40, 3))
    first, second = (estimator().fit(X, X[:, 0] > 0) for X in samples)
    assert dask.base.tokenize(first) != dask.base.tokenize(second)
