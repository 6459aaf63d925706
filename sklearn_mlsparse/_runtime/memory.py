"""How much memory this process may use."""

import multiprocessing
import sys
import threading
from contextlib import suppress
from functools import lru_cache
from multiprocessing.dummy import DummyProcess
from pathlib import Path
from time import monotonic
from typing import Any

import psutil

from .cluster import active_client
from .tasks import worker_count

# Seconds for which a default budget is reused. Reading the limits takes longer than a small fit.
_BUDGET_LIFETIME = 0.25


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def available_memory() -> float:
    """The bytes that this process can still take."""
    return min(available for _, available in _machine_limits() + _process_limits())


def default_budget(n_jobs: int | None = None) -> float:
    """What one fit may use, or each of its ``n_jobs`` workers.

    That is half of the tightest limit, or most of what is available if that is less, shared among
    the joblib or Dask workers of this machine.
    """
    budget = _process_budget(int(monotonic() / _BUDGET_LIFETIME)) / _worker_threads()
    if (n_workers := worker_count(n_jobs)) == 1:
        return budget
    if (client := active_client()) is None:
        return budget / n_workers
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    shares = [budget]
    for worker in workers:
        neighbours = sum(other["nthreads"] for other in workers if other["host"] == worker["host"])
        limit = worker["memory_limit"]
        shares.append(limit / 2 / worker["nthreads"] if limit else budget / neighbours)
    return min(shares)


@lru_cache(maxsize=1)
def _process_budget(period: int) -> float:
    n_processes = _worker_processes()
    shares = [(total / n_processes, free / n_processes) for total, free in _machine_limits()]
    return min(min(total / 2, 0.8 * available) for total, available in shares + _process_limits())


def _worker_processes() -> int:
    """The size of the pool of processes that this one is in, or 1."""
    if multiprocessing.parent_process() is None:
        return 1
    own, count = psutil.Process(), 0
    for sibling in psutil.Process(own.ppid()).children():
        with suppress(psutil.Error):  # It has just ended.
            is_tracker = "resource_tracker" in " ".join(sibling.cmdline())
            count += sibling.name() == own.name() and not is_tracker
    return max(count, 1)


def _worker_threads() -> int:
    """The size of joblib's or Dask's pool of threads that this one is in, or 1."""
    if isinstance(threading.current_thread(), DummyProcess):
        return sum(isinstance(thread, DummyProcess) for thread in threading.enumerate())
    worker = _dask_worker()
    return worker.state.nthreads if worker else 1


def _dask_worker() -> Any:
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


def _machine_limits() -> list[tuple[float, float]]:
    """``(total, available)`` of the machine, and of each enclosing container."""
    machine = psutil.virtual_memory()
    limits: list[tuple[float, float]] = [(machine.total, machine.available)]
    with suppress(OSError, ValueError):
        limits += _containers(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    return limits


def _process_limits() -> list[tuple[float, float]]:
    """``(total, available)`` of the address space, and of a Dask worker's allowance."""
    limits: list[tuple[float, float]] = []
    if (worker := _dask_worker()) and (limit := worker.memory_manager.memory_limit):
        limits.append((limit, limit - psutil.Process().memory_info().rss))
    with suppress(ImportError, OSError):
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append((limit, limit - psutil.Process().memory_info().vms))
    return limits


def _containers(membership: str, mount: Path) -> list[tuple[float, float]]:
    """Limits of the process's control groups, version 2 or 1.

    Cached files count as available. Shared memory is listed among them, but cannot be dropped.
    """
    limits: list[tuple[float, float]] = []
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit_file, used = mount, "memory.max", ("anon", "shmem")
        elif "memory" in controllers.split(","):
            root, limit_file = mount / "memory", "memory.limit_in_bytes"
            used = ("total_rss", "total_shmem")
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # No such group here, or its limit is "max".
                limit = int((root / folder / limit_file).read_text())
                limits.append((limit, limit))
                stat = dict(
                    map(str.split, (root / folder / "memory.stat").read_text().splitlines())
                )
                limits.append((limit, limit - sum(int(stat.get(name, 0)) for name in used)))
    return limits
