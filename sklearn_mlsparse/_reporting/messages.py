"""Wording and placing errors and warnings."""

import inspect
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def caller_level() -> int:
    """The ``stacklevel`` that makes a warning point at the code that called this package."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(f"{_PACKAGE}."):
        level, frame = level + 1, frame.f_back
    return level


def name_columns(columns: Any, names: Any = None) -> str:
    """``column 3`` or ``columns 'a', 'b'``, for a message."""
    columns = list(columns)
    shown = [str(j) if names is None else repr(str(names[j])) for j in columns[:5]]
    rest = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
    return f"column{'s' if len(columns) > 1 else ''} {', '.join(shown)}{rest}"
