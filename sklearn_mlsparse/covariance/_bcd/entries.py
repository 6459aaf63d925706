"""Lists of entries of the precision, with what BCD-IC knows of each."""

from typing import NamedTuple

import numpy as np

from .._linalg.indexing import keys
from .._linalg.optimality import subgradient
from .._linalg.precision import Precision
from .blocks import Block


class Entries(NamedTuple):
    """An off-diagonal entry stands for its mirror image too. A diagonal one has no penalty.

    A block's entries are those of its columns, sorted by column and then by row. Of a pair inside
    the block, only the one with ``row < column`` is listed.
    """

    rows: np.ndarray
    columns: np.ndarray
    S: np.ndarray
    penalty: np.ndarray
    value: np.ndarray
    """Of ``A``."""

    gradient: np.ndarray
    """``S - W``."""

    def take(self, chosen: np.ndarray | slice) -> "Entries":
        return Entries(*(field[chosen] for field in self))

    @classmethod
    def join(cls, parts: list["Entries"]) -> "Entries":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def copies(self) -> np.ndarray:
        """How many entries of the matrix each stands for."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    def precision(self) -> Precision:
        """The values, with the diagonal entries apart from the pairs."""
        own = self.rows == self.columns
        return Precision(self.rows[~own], self.columns[~own], self.value[~own], self.value[own])

    def subgradient(self) -> np.ndarray:
        """The minimum-norm subgradient of the objective."""
        return subgradient(self.gradient, self.value, self.penalty)


class Candidates:
    """Some pairs and the whole diagonal, listed for each block that holds one of their ends."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, S: np.ndarray, blocks: list[Block]
    ) -> None:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
        diagonal = np.arange(blocks[-1].stop, dtype=np.int32)
        sizes = [block.size for block in blocks]
        block_of = np.repeat(np.arange(len(blocks), dtype=np.int32), sizes)
        across = block_of[rows] != block_of[columns]
        rows, columns = (
            np.concatenate([rows, columns[across], diagonal]),
            np.concatenate([columns, rows[across], diagonal]),
        )
        order = np.argsort(keys(rows, columns))
        self._rows, self._columns = rows[order], columns[order]
        self._S = np.concatenate([S, S[across], np.ones(len(diagonal))])[order]

    def of(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``(rows, columns, S)`` in the order of a block's ``Entries``."""
        part = slice(*self._columns.searchsorted(np.array(block, np.int32)))
        return self._rows[part], self._columns[part], self._S[part].copy()
