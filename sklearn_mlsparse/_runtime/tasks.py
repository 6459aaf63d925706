"""Running tasks side by side: on this process's threads, or on joblib's or Dask's workers."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from itertools import takewhile
from typing import Any

import joblib
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed

from .cluster import active_client, run_on_cluster, sending_once
from .threads import become_task_thread, check_interrupt, serial_blas, thread_count, usable_cores

__all__ = ["run_tasks", "sending_once", "task_threads", "worker_count"]

# Seconds between looks for Ctrl-C while waiting for a thread. On Windows it cannot end a wait.
_POLL_SECONDS = 0.1


def worker_count(n_jobs: int | None) -> int:
    """The workers that ``n_jobs`` stands for under the active joblib backend."""
    return 1 if n_jobs == 1 else joblib.effective_n_jobs(n_jobs)  # Dask's would ignore the 1.


def run_tasks(
    function: Callable[..., Any],
    shared: Any,
    tasks: Sequence[tuple],
    n_jobs: int | None,
    max_threads: int | None = None,
) -> Iterator[Any]:
    """Yield ``function(shared, *task)`` for each task, in order. No task may write to ``shared``.

    If the user chose ``n_jobs`` or a joblib backend, that decides where they run. Otherwise they
    share the cores, on threads of this process, with at most ``max_threads`` under way. Give 1 for
    tasks whose kernels use all the cores by themselves.

    A failure, Ctrl-C or closing the iterator ends the work. No more tasks are handed out, and those
    on threads end at their next ``check_interrupt``.
    """
    n_threads = min(len(tasks), max_threads or len(tasks))
    n_threads = min(n_threads, _evened(task_threads(n_jobs), len(tasks))) if n_threads > 1 else 1
    if n_threads == 1 and (len(tasks) < 2 or worker_count(n_jobs) == 1):
        return (function(shared, *task) for task in tasks)
    calls: list[Any] = [partial(_run_task, function, task, get_config()) for task in tasks]
    if n_threads > 1:
        return _spread_on_threads(calls, shared, n_threads)
    if active_client():
        return run_on_cluster(calls, shared)
    lazily = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs, return_as="generator" if lazily else "list")
    return _spread(parallel, (delayed(call)(shared) for call in calls))


def task_threads(n_jobs: int | None) -> int:
    """The cores that :func:`run_tasks` shares among tasks in this process.

    It is 1 if the user chose ``n_jobs`` or a joblib backend, which then decides where tasks run.
    """
    # joblib follows a preference only where the user has not named a backend.
    if_threads = get_active_backend(prefer="threads", require=None)[0]
    if_processes, configured_jobs = get_active_backend(prefer="processes", require=None)
    chosen = n_jobs is not None or configured_jobs is not None
    return 1 if chosen or type(if_threads) is type(if_processes) else thread_count()


def _evened(n_cores: int, n_tasks: int) -> int:
    """Threads among which the tasks divide evenly. Five tasks then share four cores, where the
    fifth would run alone. A user who has limited the threads gets no more than that."""
    if n_tasks < n_cores or n_cores != usable_cores():
        return n_cores
    return int(n_tasks / (n_tasks // n_cores) + 0.5)


def _spread_on_threads(calls: list[Any], shared: Any, n_threads: int) -> Iterator[Any]:
    n_cores, finished, submitted = thread_count(), [], threading.Event()

    def run(call: Callable[[Any], Any]) -> Any:
        # The pool never joins a thread whose start Ctrl-C cut short. No task may run on that one.
        submitted.wait()
        check_interrupt()
        result = call(shared)
        finished.append(True)
        return result

    def cores_for_each() -> int:
        return max(n_cores // min(n_threads, len(calls) - len(finished)), 1)

    cancelled = threading.Event()
    pool = ThreadPoolExecutor(
        n_threads, "sklearn_mlsparse", become_task_thread, (cancelled, cores_for_each)
    )
    try:
        futures = deque(pool.submit(copy_context().run, run, call) for call in calls)
        submitted.set()
        while futures:
            if wait([futures[0]], _POLL_SECONDS).done:
                yield futures.popleft().result()
    finally:
        cancelled.set()
        submitted.set()
        pool.shutdown(cancel_futures=True)


def _spread(parallel: Parallel, calls: Iterator[Any]) -> Iterator[Any]:
    wanted = True
    results = iter(parallel(takewhile(lambda _: wanted, calls)))
    try:
        for result in results:  # noqa: UP028  `yield from` would close joblib's generator.
            yield result
    except GeneratorExit:
        wanted = False  # joblib warns about a generator that is dropped, so it is read to its end.
        with suppress(Exception):
            deque(results, maxlen=0)
        raise


def _run_task(function: Callable[..., Any], task: tuple, config: dict, shared: Any) -> Any:
    with config_context(**config), serial_blas():
        return function(shared, *task)
