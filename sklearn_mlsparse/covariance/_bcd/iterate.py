"""The iterate of BCD-IC: a sparse positive definite ``A`` that can be solved with and changed."""

from typing import Any

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.indexing import keys
from .._linalg.precision import Precision
from .._linalg.rows import Rows
from .entries import Entries
from .halo import Breakdown, HaloSolver
from .hessian import factorise_block

_FLOAT32_ACCURACY = 3e-6  # Solves no tighter than this run in float32.
_DIRECT_SIZE = 256  # Up to this size a dense factor gives the determinant sooner than solves do.


class PrimalIterate:
    def __init__(self, start: Precision, width: int) -> None:
        self.size = start.size
        self.off_diagonal = Rows(self.size)
        self.off_diagonal.extend(start.rows, start.columns, start.values)
        self.off_diagonal.extend(start.columns, start.rows, start.values)
        self.diagonal = start.diagonal.copy()
        self._scale = self.diagonal**-0.5
        self.solver = HaloSolver(self.off_diagonal, self._scale, width)
        self.accuracy = _FLOAT32_ACCURACY
        """The relative residual at which a solve stops."""

        self.logdet = 0.0
        """Kept up to date by those who change ``A``, to the accuracy of the solves."""

    @property
    def dtype(self) -> Any:
        return np.float32 if self.accuracy >= _FLOAT32_ACCURACY else np.float64

    @property
    def n_nonzero(self) -> int:
        return self.size + self.off_diagonal.count()

    def precision(self) -> Precision:
        rows, columns, values = self.off_diagonal.entries()
        upper = rows < columns
        return Precision(rows[upper], columns[upper], values[upper], self.diagonal.copy())

    def solve(
        self, sides: tuple, rows: np.ndarray, accuracy: float | None = None, **options: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """See ``HaloSolver.solve``."""
        accuracy = accuracy or self.accuracy
        dtype = options.pop("dtype", self.dtype)
        return self.solver.solve(sides, rows, accuracy, dtype, prompt_threads(), **options)

    def inverse_columns(
        self, columns: np.ndarray, rows: np.ndarray, accuracy: float | None = None, **options: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """``W[rows, columns]``, as ``solve`` returns it."""
        units = np.arange(len(columns) + 1, dtype=np.int64), columns, np.ones(len(columns))
        return self.solve(units, rows, accuracy, **options)

    def support(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The ``keys`` and values of a block's non-zeros. Inside the block, ``row <= column``."""
        columns, rows, values = self.off_diagonal.entries(start, stop)
        own, kept = np.arange(start, stop), (rows < columns) | (rows >= stop)
        return (
            np.concatenate([keys(rows[kept], columns[kept]), keys(own, own)]),
            np.concatenate([values[kept], self.diagonal[start:stop]]),
        )

    def diagonal_block(self, start: int, stop: int) -> np.ndarray:
        rows, columns, values = self.off_diagonal.entries(start, stop)
        inside = (start <= columns) & (columns < stop)
        block = np.diag(self.diagonal[start:stop])
        block[rows[inside] - start, columns[inside] - start] = values[inside]
        return block

    def replace(self, start: int, stop: int, neighbours: np.ndarray, entries: Entries) -> None:
        """Set a block's rows and columns. Its old entries must be among ``neighbours`` too."""
        own = entries.rows == entries.columns
        rows, columns, values = entries.rows[~own], entries.columns[~own], entries.value[~own]
        self.off_diagonal.clear(start, stop, neighbours)
        self.off_diagonal.extend(rows, columns, values)
        self.off_diagonal.extend(columns, rows, values)
        self.diagonal[start:stop] = entries.value[own]
        self._scale[start:stop] = self.diagonal[start:stop] ** -0.5

    def rescale(self, factor: np.ndarray) -> None:
        """``A = diag(factor) A diag(factor)``."""
        self.off_diagonal.scale(factor)
        self.diagonal *= factor * factor
        self._scale[:] = self.diagonal**-0.5
        self.logdet += 2 * float(np.log(factor).sum())

    def refresh_logdet(self, error: float) -> None:
        """Compute ``logdet`` to ``error`` for each variable, or raise ``Breakdown``."""
        if self.size <= _DIRECT_SIZE:
            self.logdet = factorise(self.diagonal_block(0, self.size), self.size)[1]
        else:
            accuracy = np.sqrt(np.clip(error, 1e-14, 1e-7) / self.diagonal.max())
            self.logdet = self.solver.log_determinant(accuracy, prompt_threads())


def factorise(matrix: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """``factorise_block``, for a matrix that must be positive definite."""
    factor = factorise_block(matrix, size)
    if factor is None:
        raise Breakdown
    return factor
