"""Lists of entries of the precision, with what BCD-IC knows of each."""

from typing import NamedTuple

import numpy as np

from .._linalg.indexing import keys


class Entries(NamedTuple):
    """An off-diagonal entry stands for its mirror image too. A diagonal one has no penalty."""

    rows: np.ndarray
    columns: np.ndarray
    S: np.ndarray
    penalty: np.ndarray
    value: np.ndarray
    gradient: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Entries":
        return Entries(*(field[chosen] for field in self))

    @classmethod
    def join(cls, parts: list["Entries"]) -> "Entries":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def copies(self) -> np.ndarray:
        """How many entries of the matrix each stands for."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    def violations(self) -> np.ndarray:
        """The magnitude of the minimum-norm subgradient."""
        at_zero = np.maximum(np.abs(self.gradient) - self.penalty, 0)
        elsewhere = np.abs(self.gradient + np.copysign(self.penalty, self.value))
        return np.where(self.value == 0, at_zero, elsewhere)


class Candidates:
    """Pairs and the diagonal, listed for each block that holds one of their ends."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, S: np.ndarray, bounds: np.ndarray
    ) -> None:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
        own = np.arange(bounds[-1], dtype=np.int32)
        block_of = np.repeat(np.arange(len(bounds) - 1, dtype=np.int32), np.diff(bounds))
        across = block_of[rows] != block_of[columns]
        rows, columns = (
            np.concatenate([rows, columns[across], own]),
            np.concatenate([columns, rows[across], own]),
        )
        order = np.argsort(keys(rows, columns))
        self._rows, self._columns = rows[order], columns[order]
        self._S = np.concatenate([S, S[across], np.ones(len(own))])[order]
        self._starts = self._columns.searchsorted(bounds.astype(np.int32))

    def of(self, block: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``(rows, columns, S)`` in the order of ``keys``. Inside the block, ``row <= column``."""
        part = slice(self._starts[block], self._starts[block + 1])
        return self._rows[part], self._columns[part], self._S[part].copy()
