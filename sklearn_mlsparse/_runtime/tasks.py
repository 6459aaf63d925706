"""Work that may leave the process, through joblib."""

import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

import joblib
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from .cluster import Parcel, reporting_deaths, sending_once, shipped
from .threads import serial_blas

__all__ = ["run_tasks", "sending_once", "worker_count"]


def worker_count(n_jobs: int | None) -> int:
    """The workers that ``n_jobs`` stands for under the active joblib backend."""
    return 1 if n_jobs == 1 else joblib.effective_n_jobs(n_jobs)  # Dask's would ignore the 1.


def run_tasks(
    function: Callable[..., Any], shared: Any, tasks: Sequence[tuple], n_jobs: int | None
) -> Iterator[Any]:
    """Yield ``function(shared, *task)`` for each task, in order.

    A task that fails, or a caller that stops reading, ends the work: no more tasks are handed out,
    and those under way are waited for, or killed by joblib.
    """
    if len(tasks) < 2 or worker_count(n_jobs) == 1:
        return (function(shared, *task) for task in tasks)
    backend = get_active_backend()[0]
    if hasattr(getattr(backend, "client", None), "scheduler"):
        return _spread_on_cluster(backend, function, shared, tasks)
    parallel = Parallel(
        n_jobs, return_as="generator" if backend.supports_return_generator else "list"
    )
    return _spread(parallel, (delayed(_on_worker)(function, shared, task) for task in tasks))


def _spread_on_cluster(
    backend: Any, function: Callable[..., Any], shared: Any, tasks: Sequence[tuple]
) -> Iterator[Any]:
    parallel = Parallel(-1, backend=reporting_deaths(backend), return_as="generator")
    with shipped(backend.client, shared) as (shipment, arrays):
        parcels = (Parcel(function, shipment, task) for task in tasks)
        yield from _spread(parallel, (delayed(_on_cluster)(parcel, *arrays) for parcel in parcels))


def _spread(parallel: Parallel, calls: Iterator[Any]) -> Iterator[Any]:
    wanted = True
    results = iter(parallel(takewhile(lambda _: wanted, calls)))
    try:
        for result in results:
            if isinstance(result, _Failure):
                raise result.error
            yield result
    except (GeneratorExit, Exception):
        # joblib warns about a generator that is dropped, and on Dask it cancels nothing.
        wanted = False
        with suppress(Exception):  # Nobody is waiting for these results.
            deque(results, maxlen=0)
        raise


def _on_worker(function: Callable[..., Any], shared: Any, task: tuple) -> Any:
    with serial_blas():
        return function(shared, *task)


class _Failure:
    """A task's error, as its result."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def _on_cluster(call: Parcel, *arrays: Any) -> Any:
    function, shipment, task = call.contents
    try:
        return _on_worker(function, shipment.unpack(arrays), task)
    except Exception as error:
        error.add_note("On a Dask worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return _Failure(error)
