"""How much memory this process may use."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from time import monotonic

import psutil

# Seconds for which a default budget is reused. Reading the limits takes longer than a small fit.
_BUDGET_LIFETIME = 0.25


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def available_memory() -> float:
    """The bytes that this process can still take."""
    return min(available for _, available in _limits())


def default_budget() -> float:
    """Half of the tightest limit, or most of what is available if that is less."""
    return _budget_during(int(monotonic() / _BUDGET_LIFETIME))


@lru_cache(maxsize=1)
def _budget_during(period: int) -> float:
    return min(min(total / 2, 0.8 * available) for total, available in _limits())


def _limits() -> list[tuple[float, float]]:
    """``(total, available)`` of the machine, each enclosing container, and the address space."""
    machine = psutil.virtual_memory()
    limits: list[tuple[float, float]] = [(machine.total, machine.available)]
    with suppress(OSError, ValueError):
        limits += _containers(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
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
                fields = _fields(root / folder / "memory.stat")
                limits.append((limit, limit - sum(fields.get(name, 0) for name in used)))
    return limits


def _fields(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}
