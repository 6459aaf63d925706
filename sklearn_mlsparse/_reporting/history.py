"""The record behind ``history_``."""

from time import perf_counter

import numpy as np

_ROW = [(name, "i8") for name in ("cycle", "level", "n_free", "n_nonzero")]
_ROW += [(name, "f8") for name in ("time", "objective", "optimality")]


class History:
    """One row per relaxation, with the seconds since the record was started."""

    def __init__(self) -> None:
        self.cycle = 1
        self._start = perf_counter()
        self._rows: list[tuple[int, int, int, int, float, float, float]] = []

    def record(
        self,
        level: int,
        n_free: int,
        n_nonzero: int,
        objective: float = np.nan,
        optimality: float = np.nan,
    ) -> None:
        """Add a row to the current ``cycle``. NaN stands for a figure that was not evaluated."""
        elapsed = perf_counter() - self._start
        self._rows.append((self.cycle, level, n_free, n_nonzero, elapsed, objective, optimality))

    def amend(self, objective: float, optimality: float) -> None:
        """Put figures that were evaluated later into the last row, and the time that it took."""
        self._rows[-1] = (*self._rows[-1][:4], perf_counter() - self._start, objective, optimality)

    def shift_objectives(self, shift: float, first: int) -> None:
        """Add ``shift`` to the objective in each row from ``first`` on."""
        self._rows[first:] = [(*row[:5], row[5] + shift, row[6]) for row in self._rows[first:]]

    def columns(self) -> dict[str, np.ndarray]:
        """The record as equal-length arrays."""
        table = np.array(self._rows, dtype=_ROW)
        return {name: table[name].copy() for name, _ in _ROW}
