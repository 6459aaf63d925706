"""What ``verbose`` shows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from math import ceil, inf, log
from time import perf_counter
from typing import Any

_LONG_WAIT = 2.0  # Seconds. A shorter wait is over before its estimate has been read.


class Progress:
    """One stage of a fit: a progress bar and lines of text, or silence."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self._errors: list[tuple[float, float]] = []  # Each with the time when it was reported.

    def time_left(self, error: float, goal: float) -> str:
        """Note an iteration's ``error``, and say when it will reach ``goal``, to end a line with.

        The estimate assumes that the error goes on falling as it did over the last three
        iterations. It is empty if the error is not falling, or the wait is short.
        """
        if self._bar is None:
            return ""
        self._errors = [*self._errors[-3:], (perf_counter(), error)]
        (then, earlier), (now, _) = self._errors[0], self._errors[-1]
        if not 0 < goal < error < earlier < inf:
            return ""
        seconds = (now - then) * log(error / goal) / log(earlier / error)
        if not _LONG_WAIT < seconds < timedelta.max.total_seconds():
            return ""
        return f", about {timedelta(seconds=ceil(seconds))} left"

    def advance(self, steps: float = 1, line: str | None = None) -> None:
        """Move the bar on, and print ``line`` above it."""
        if self._bar is not None:
            if line is not None:
                self._bar.write(line)
            self._bar.update(steps)


@contextmanager
def progress(
    verbose: int, description: str, total: float | None = None, unit: str = "cycle"
) -> Iterator[Progress]:
    """Open a stage. Its bar suits a terminal or a notebook, and goes when the stage ends."""
    if not verbose:
        yield Progress()
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # Such a notebook gets text.
        from tqdm.auto import tqdm
    with tqdm(desc=description, total=total, unit=unit, leave=False) as bar:
        yield Progress(bar)
