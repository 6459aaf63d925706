"""Wording and placing errors and warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_collected: ContextVar[dict[type[Warning], str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[dict[type[Warning], str]]:
    """Keep the first message of each category that this thread passes to :func:`warn`, unshown.

    ``warnings.catch_warnings`` would change the filters of every thread.
    """
    messages: dict[type[Warning], str] = {}
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into this package, however deep we are."""
    if (messages := _collected.get()) is not None:
        messages.setdefault(category, message)
        return
    level, outermost, frame = 1, 1, inspect.currentframe()
    while frame:
        if frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
            outermost = level
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=outermost + 1)


def name_columns(columns: Any, names: Any = None) -> str:
    """``column 3`` or ``columns 'a', 'b'``, for a message."""
    columns = list(columns)
    labels = columns[:5] if names is None else [names[j] for j in columns[:5]]
    shown = [repr(str(label)) if isinstance(label, str) else str(label) for label in labels]
    rest = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
    return f"column{'s' if len(columns) > 1 else ''} {', '.join(shown)}{rest}"
