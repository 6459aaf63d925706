"""How many threads the kernels get, and keeping BLAS out of their way."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from time import perf_counter
from typing import Any

import joblib
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS before the controller looks for it.
from threadpoolctl import ThreadpoolController

from .loading import openmp_is_inherited
from .openmp import max_threads, meet


@cache
def usable_cores() -> int:
    return joblib.cpu_count()


@cache
def _blas_pools() -> list[Any]:
    # A BLAS built on OpenMP is left out: it is serial inside a parallel kernel anyway, and limiting
    # it would limit the kernels too.
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if getattr(pool, "threading_layer", None) != "openmp"]


class _TaskThread(threading.local):
    cancelled: threading.Event | None = None
    """Set only on a thread that runs tasks side by side with others."""

    n_cores: Callable[[], int] | None = None
    """The cores that this thread's task has to itself just now."""


_task_thread = _TaskThread()


def become_task_thread(cancelled: threading.Event, n_cores: Callable[[], int]) -> None:
    """Make this thread's kernels round as one thread does, and end once ``cancelled`` is set."""
    _task_thread.cancelled, _task_thread.n_cores = cancelled, n_cores


@contextmanager
def one_thread() -> Iterator[None]:
    """Give this thread's kernels one thread, as a task has, so that both round alike."""
    before = _task_thread.cancelled
    _task_thread.cancelled = before or threading.Event()
    try:
        yield
    finally:
        _task_thread.cancelled = before


def check_interrupt() -> None:
    """Raise ``KeyboardInterrupt`` after Ctrl-C, or if this thread's task has been cancelled.

    Long loops call it, with the GIL, several times a second. In a kernel it takes the place of
    ``PyErr_CheckSignals``, which does nothing outside the main thread: entering any Python function
    runs the signal handlers.
    """
    cancelled = _task_thread.cancelled
    if cancelled is not None and cancelled.is_set():
        raise KeyboardInterrupt


def thread_count() -> int:
    """Threads for a kernel, given ``OMP_NUM_THREADS``, threadpoolctl and container limits.

    A task that runs beside others gets one. If it was cancelled, it ends here and starts no kernel.
    """
    if _task_thread.cancelled is not None:
        check_interrupt()
        return 1
    if openmp_is_inherited():
        return 1
    if os.environ.get("OMP_NUM_THREADS"):
        return max_threads()
    return min(max_threads(), usable_cores())


# Work of this many nanoseconds gets threads even on busy cores: it is ten of the scheduler's time
# slices, and a barrier loses about one.
_LONG_WORK = 5e7
# The next test for busy cores comes after this many times the duration of the last.
_TEST_INTERVAL = 10


class _Crowding(threading.local):
    """Whether the cores were busy when last tested, and the time of the next test."""

    crowded = False
    known_until = 0.0


_crowding = _Crowding()
# Seconds at a barrier beyond which the cores count as busy. Threads on cores of their own pass one
# in microseconds, and threads that share a core wait for a time slice of a few milliseconds.
_SLOW_MEETING = 1e-3


def prompt_threads() -> int:
    """:func:`thread_count`, or 1 while other work keeps some of the cores busy.

    OpenMP's threads spin at a barrier, and lose a time slice there if one of them has to share its
    core. With one of two cores busy, that made a fit 2.6 times slower than on one thread. The
    answer depends on timing, so use it only where the number of threads cannot change the result.
    For the same reason a task may get more than one here: the cores that other tasks leave idle.
    """
    count = thread_count()
    if _task_thread.n_cores is not None:
        count = _task_thread.n_cores()
    if count > 1 and perf_counter() > _crowding.known_until:
        start = perf_counter()
        meet(count)  # This wakes the threads, so that only the second barrier is timed.
        awake = perf_counter()
        meet(count)
        end = perf_counter()
        _crowding.crowded = end - awake > _SLOW_MEETING
        _crowding.known_until = end + _TEST_INTERVAL * max(end - start, _SLOW_MEETING)
    return 1 if _crowding.crowded else count


def team_for(n_parts: int, nanoseconds: float = 0.0) -> int:
    """Threads for work that is already cut into parts, so that they cannot change its result.

    ``nanoseconds`` is roughly what it takes one thread. Short work gets one while cores are busy.
    """
    if n_parts < 2:
        return 1
    return min(n_parts, thread_count() if nanoseconds >= _LONG_WORK else prompt_threads())


class _BlasLimit:
    """A process-wide limit: the first fit in sets it, and the last out restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: set[object] = set()
        self.original: list[tuple[Any, int]] = []


_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_limit, "lock", threading.Lock()))


def _set_threads(counts: list[tuple[Any, int]]) -> None:
    for pool, count in counts:
        # Recent threadpoolctl gives OpenBLAS to the first thread that limits it, and ignores the
        # others. Take it from that thread, and leave it free for that thread to take again.
        release = getattr(pool, "clear_controlling_thread", lambda force: None)
        release(force=True)
        pool.set_num_threads(count)
        release(force=False)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Its idle threads spin, and would take cores from the kernels."""
    holder, own = object(), []
    try:
        with _limit.lock:
            threaded = [(pool, n) for pool in _blas_pools() if (n := pool.num_threads or 1) > 1]
            # MKL's limit can belong to the calling thread, which must then restore it.
            own = [(pool, count) for pool, count in threaded if pool.internal_api == "mkl"]
            if not _limit.holders:
                _limit.original = [entry for entry in threaded if entry not in own]
            _limit.holders.add(holder)
            _set_threads([(pool, 1) for pool, _ in own + _limit.original])
        yield
    finally:
        try:
            _restore(holder, own)
        except KeyboardInterrupt:
            _restore(holder, own)
            raise


def _restore(holder: object, own: list[tuple[Any, int]]) -> None:
    """End a holder's limit. It can be called again if Ctrl-C cuts it short."""
    with _limit.lock:
        if holder in _limit.holders:
            _set_threads(own if len(_limit.holders) > 1 else own + _limit.original)
            _limit.holders.remove(holder)
