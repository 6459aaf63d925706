"""The memory budget, and what each stage is expected to need of it."""

from typing import Any

from ..._estimators.parameters import check_number
from ..._runtime.memory import default_budget, format_bytes

VARIABLE_BYTES = 400
"""Per variable: its scales, labels and rows, and the temporaries that make them."""

PAIR_BYTES = 250
"""Per screened pair, under ``bcd``: the graph, the free set, the iterate and their temporaries."""

SPLIT_BYTES = 60
"""Per screened pair, when the pairs serve only to find the components."""


STRIP_ROWS = 256
"""Rows of a dense matrix that are worked on together. More would save calls, and take memory."""


def dense_bytes(size: int, entry_bytes: int = 4) -> int:
    """For the column relaxation, if its square matrices take ``entry_bytes`` for each entry.

    The default is the least: one float32 ``W``. The rest is for a few strips of rows, and for the
    graph and the sparse factor of the check.
    """
    return int((entry_bytes + 0.6) * size * size + 16 * min(size, STRIP_ROWS) * size)


def memory_budget(max_memory: Any, n_jobs: int | None = None) -> float:
    """``max_memory`` in bytes, for each of the ``n_jobs`` workers."""
    if isinstance(max_memory, str):
        if max_memory != "auto":
            raise ValueError(f"max_memory must be 'auto' or a count of bytes; got {max_memory!r}.")
        return default_budget(n_jobs)
    check_number("max_memory", max_memory, 0, above=True, infinite=True)
    return min(float(max_memory), 2.0**60)


def require_memory(needed: float, budget: float, what: str, remedy: str) -> None:
    """Refuse ``what`` if it needs more bytes than the budget has."""
    if needed > budget:
        raise MemoryError(
            f"{what} needs about {format_bytes(needed)}, and max_memory allows "
            f"{format_bytes(budget)}. {remedy}, or raise max_memory."
        )
