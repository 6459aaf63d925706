"""What ``verbose`` shows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """One stage of a fit: a progress bar and lines of text, or silence."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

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
    with _bar_class()(desc=description, total=total, unit=unit, leave=False) as bar:
        yield Progress(bar)


def _bar_class() -> Any:
    from tqdm import TqdmWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TqdmWarning)  # A notebook without ipywidgets gets text.
        from tqdm.auto import tqdm
    return tqdm
