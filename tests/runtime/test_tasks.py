import signal
import threading
import time

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from sklearn_mlsparse import MultilevelGraphicalLasso, MultilevelGraphicalLassoCV
from sklearn_mlsparse._runtime.tasks import run_tasks, task_threads
from sklearn_mlsparse._runtime.threads import check_interrupt, prompt_threads, thread_count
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


several_cores = pytest.mark.skipif(thread_count() < 2, reason="needs two threads")


@several_cores
def test_by_default_tasks_run_side_by_side_in_the_callers_settings():
    both = threading.Barrier(2, timeout=30)

    def work(_, index):
        both.wait()
        return index, thread_count(), get_config()["working_memory"], np.geterr()["under"]

    with config_context(working_memory=7), np.errstate(under="raise"):
        results = list(run_tasks(work, None, [(k,) for k in range(6)], None, 2))
    assert results == [(k, 1, 7, "raise") for k in range(6)]
    assert thread_count() > 1


@several_cores
def test_a_task_more_than_the_cores_does_not_wait_for_one():
    if thread_count() != joblib.cpu_count():
        pytest.skip("the threads are limited")
    together = threading.Barrier(thread_count() + 1, timeout=30)
    places = run_tasks(lambda _: together.wait(), None, [()] * together.parties, None)
    assert sorted(places) == list(range(together.parties))


@several_cores
def test_the_last_task_takes_the_idle_cores(monkeypatch):
    monkeypatch.setattr("sklearn_mlsparse._runtime.threads._SLOW_MEETING", np.inf)
    both, alone = threading.Barrier(2, timeout=30), threading.Event()

    def work(_, last):
        beside_another = prompt_threads()
        both.wait()
        assert not last or alone.wait(30)
        return beside_another, prompt_threads(), thread_count()

    results = run_tasks(work, None, [(False,), (True,)], None)
    next(results)
    alone.set()
    assert next(results) == (thread_count() // 2, thread_count(), 1)


@several_cores
def test_the_users_limits_and_backend_come_first():
    assert task_threads(None) == thread_count()
    assert task_threads(1) == task_threads(2) == 1
    for config in ({"backend": "loky"}, {"backend": "threading"}, {"n_jobs": 2}):
        with joblib.parallel_config(**config):
            assert task_threads(None) == 1
    with threadpool_limits(1):
        threads = set(run_tasks(lambda _: threading.get_ident(), None, [()] * 4, None))
    assert threads == {threading.get_ident()}


@several_cores
@pytest.mark.parametrize("ending", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_or_a_failure_cancels_the_tasks_under_way(ending):
    both, started, finished = threading.Barrier(2, timeout=30), [], []

    def work(_, index):
        check_interrupt()
        started.append(index)
        if index < 2:
            both.wait()
        if index == 0 and ending is ZeroDivisionError:
            raise ending
        if index == 0:
            signal.raise_signal(signal.SIGINT)
        for _ in range(3000):
            time.sleep(0.01)
            check_interrupt()
        finished.append(index)

    before = threading.active_count()
    with pytest.raises(ending):
        list(run_tasks(work, None, [(k,) for k in range(50)], None, 2))
    assert 2 <= len(started) <= 3
    assert not finished
    assert threading.active_count() <= before


@several_cores
def test_ctrl_c_while_a_thread_starts_leaves_no_task_running(monkeypatch):
    start, threads, started = threading.Thread.start, [], []

    def interrupted_start(thread):
        threads.append(thread)
        start(thread)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threading.Thread, "start", interrupted_start)
        list(run_tasks(lambda _: started.append(True), None, [()] * 4, None, 2))
    threads[0].join(30)
    assert not threads[0].is_alive()
    assert not started
