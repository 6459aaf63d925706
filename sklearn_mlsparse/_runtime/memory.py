"""How much memory this process may use."""

import os
from contextlib import suppress
from pathlib import Path

_UNKNOWN_MACHINE = 8e9


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def available_memory() -> float:
    """The bytes that this process can still take."""
    return min(available for _, available in _limits())


def _limits() -> list[tuple[float, float]]:
    """``(total, available)`` of the machine, each enclosing container, and the address space."""
    limits = [_machine()]
    with suppress(OSError, ValueError):
        limits += _containers(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    with suppress(ImportError, OSError):
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append((limit, limit - pages * resource.getpagesize()))
    return limits


def _machine() -> tuple[float, float]:
    with suppress(OSError, KeyError):
        fields = _fields(Path("/proc/meminfo"))
        return 1024 * fields["MemTotal:"], 1024 * fields["MemAvailable:"]
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return total, total
    return _UNKNOWN_MACHINE, _UNKNOWN_MACHINE


def _containers(membership: str, mount: Path) -> list[tuple[float, float]]:
    """Limits of the process's control groups, version 2 or 1. Cached files count as available."""
    limits: list[tuple[float, float]] = []
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit_file, used = mount, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit_file, used = mount / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # No such group here, or its limit is "max".
                limit = int((root / folder / limit_file).read_text())
                limits.append((limit, limit))
                limits.append((limit, limit - _fields(root / folder / "memory.stat").get(used, 0)))
    return limits


def _fields(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}


def default_budget() -> float:
    """Half of the tightest limit, or most of what is available if that is less."""
    return min(min(total / 2, 0.8 * available) for total, available in _limits())
