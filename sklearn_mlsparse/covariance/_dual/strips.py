"""A component's ``S`` and penalties as dense rows: stored, or computed again for each strip."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._problem.budget import STRIP_ROWS
from .._problem.component import Component
from .._problem.screened_pairs import LARGEST_ROOT


class Strip(NamedTuple):
    """Consecutive rows, with the stride of ``W``. They hold until the next strip is made."""

    top: int
    S: np.ndarray
    penalties: np.ndarray | None
    """None where each is the product of two roots."""

    @property
    def rows(self) -> slice:
        return slice(self.top, self.top + len(self.S))


class Strips:
    """If ``stored``, all the rows are kept."""

    def __init__(self, component: Component, dtype: Any, stored: bool) -> None:
        self.component, self.size, self.stored = component, component.size, stored
        self.roots = np.minimum(component.roots, LARGEST_ROOT).astype(dtype)
        height = self.size if stored else min(self.size, STRIP_ROWS)
        self.S = aligned(height, self.size, dtype)
        self.penalties: np.ndarray | None = None
        if component.penalty_weights is not None:
            self.penalties = aligned(height, self.size, dtype)
            rows, columns, _ = component.penalty_weights.listed()
            with np.errstate(over="ignore"):
                self._listed = rows, columns, component.penalties(rows, columns).astype(dtype)
        if stored:
            self._fill_covariances(0, self.S)
            self._fill_penalties(0, self.penalties)

    def between(self, stop: int | None = None) -> Iterator[Strip]:
        """The rows before ``stop``, by default all."""
        stop = self.size if stop is None else stop
        for top in range(0, stop, STRIP_ROWS):
            height = min(STRIP_ROWS, stop - top)
            held = slice(top, top + height) if self.stored else slice(height)
            strip = Strip(
                top, self.S[held], None if self.penalties is None else self.penalties[held]
            )
            if not self.stored:
                self._fill_covariances(top, strip.S)
                self._fill_penalties(top, strip.penalties)
            yield strip

    def all_penalties(self, strip: Strip) -> np.ndarray:
        """Each penalty of a strip, without the unused columns."""
        if strip.penalties is None:
            return np.outer(self.roots[strip.rows], self.roots)
        return strip.penalties[:, : self.size]

    def _fill_covariances(self, top: int, out: np.ndarray) -> None:
        everything = np.arange(self.size, dtype=np.int64)
        rows = everything if len(out) == self.size else everything[top : top + len(out)]
        self.component.source.fill(rows, everything, out)
        out[rows - top, rows] = 1

    def _fill_penalties(self, top: int, out: np.ndarray | None) -> None:
        if out is not None:
            weights, roots = self.component.penalty_weights, self.roots[top : top + len(out)]
            if weights and weights.others == np.inf:
                out[:] = np.inf
                out[np.arange(len(out)), top + np.arange(len(out))] = roots**2
            else:
                np.multiply.outer(roots, self.roots, out=out[:, : self.size])
            rows, columns, penalties = self._listed
            own = slice(*rows.searchsorted([top, top + len(out)]))
            out[rows[own] - top, columns[own]] = penalties[own]


def aligned(height: int, width: int, dtype: Any) -> np.ndarray:
    """An empty matrix, with unused columns that make each row an odd number of whole cache lines.

    An odd number spreads the entries of a column over all of the cache's sets.
    """
    per_line = 64 // np.dtype(dtype).itemsize
    stride = (-(-width // per_line) | 1) * per_line
    flat = np.empty(height * stride + per_line, dtype)
    offset = -flat.ctypes.data % 64 // flat.itemsize
    return flat[offset : offset + height * stride].reshape(height, stride)
