"""Wording and placing errors and warnings."""

import inspect
import warnings
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into this package, however deep we are."""
    level, outermost, frame = 1, 1, inspect.currentframe()
    while frame:
        if frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
            outermost = level
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=outermost + 1)


def name_columns(columns: Any, names: Any = None) -> str:
    """``column 3`` or ``columns 'a', 'b'``, for a message."""
    columns = list(columns)
    shown = [str(j) if names is None else repr(str(names[j])) for j in columns[:5]]
    rest = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
    return f"column{'s' if len(columns) > 1 else ''} {', '.join(shown)}{rest}"
