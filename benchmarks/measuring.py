"""Time, memory and versions, as every benchmark reports them."""

import resource
import sys
from collections.abc import Callable
from importlib import metadata
from time import perf_counter
from typing import Any


def timed(work: Callable[[], Any], budget: float = 2.0) -> tuple[float, Any]:
    """The shortest time of up to seven runs that start within the budget, and a result."""
    times: list[float] = []
    while sum(times) <= budget and len(times) < 7:
        start = perf_counter()
        result = work()
        times.append(perf_counter() - start)
    return min(times), result


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def print_versions(*names: str) -> None:
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    print(", ".join(f"{name} {installed.get(name, 'absent')}" for name in names))
