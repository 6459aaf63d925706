"""The iterate of BCD-IC: a sparse positive definite ``A`` that can be solved with and changed."""

from typing import Any

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.indexing import keys
from .._linalg.precision import Precision
from .._linalg.rows import Rows
from .blocks import Block
from .entries import Entries
from .hessian import factorise_block
from .solves.halo import Breakdown, HaloSolver
from .solves.sides import Sides

# The tightest relative residual that float32 solves are trusted to reach. They take half the time.
_FLOAT32_ACCURACY = 3e-6
# Up to this many variables, a dense factor gives the determinant sooner than solves do.
_DIRECT_SIZE = 256


def float_type(accuracy: float) -> Any:
    """The type in which solves to this relative residual run."""
    return np.float32 if accuracy >= _FLOAT32_ACCURACY else np.float64


class PrimalIterate:
    """Holds ``A`` and its log-determinant. Solves raise ``Breakdown`` if ``A`` is indefinite."""

    def __init__(self, start: Precision, n_workers: int) -> None:
        self.size = start.size
        self.off_diagonal = Rows(self.size)
        self.off_diagonal.extend(start.rows, start.columns, start.values)
        self.off_diagonal.extend(start.columns, start.rows, start.values)
        self.diagonal = start.diagonal.copy()
        self._scale = self.diagonal**-0.5
        self.solver = HaloSolver(self.off_diagonal, self._scale, n_workers)
        self.logdet = 0.0
        """Summed over the steps taken, so as accurate as their solves. It is 0, as for the
        identity, until ``refresh_logdet`` is called."""

    @property
    def n_nonzero(self) -> int:
        return self.size + self.off_diagonal.count()

    def precision(self) -> Precision:
        rows, columns, values = self.off_diagonal.entries()
        upper = rows < columns
        return Precision(rows[upper], columns[upper], values[upper], self.diagonal.copy())

    def solve(
        self,
        sides: Sides,
        rows: np.ndarray,
        accuracy: float,
        *,
        dtype: Any = None,
        extend: bool = False,
        without: Block | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """``rows``, and those rows of ``inv(A) @ sides``, to a relative residual of ``accuracy``.

        With ``extend``, all other rows where the result is not zero are appended. ``without``
        removes a block's rows and columns from ``A``. The result is padded with columns of zeros to
        whole batches.
        """
        return self.solver.solve(
            starts=sides.starts,
            index=sides.rows,
            values=sides.values,
            rows=rows,
            tolerance=accuracy,
            dtype=dtype or float_type(accuracy),
            n_threads=prompt_threads(),
            extend=extend,
            skip=without or (0, 0),
        )

    def support(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The ``keys`` and values of a block's non-zeros. Inside the block, ``row <= column``."""
        columns, rows, values = self.off_diagonal.entries(*block)
        own, kept = block.variables, (rows < columns) | (rows >= block.stop)
        return (
            np.concatenate([keys(rows[kept], columns[kept]), keys(own, own)]),
            np.concatenate([values[kept], self.diagonal[own]]),
        )

    def diagonal_block(self, block: Block) -> np.ndarray:
        """The paper's ``A_11``, as a dense matrix."""
        start, stop = block
        rows, columns, values = self.off_diagonal.entries(start, stop)
        inside = (start <= columns) & (columns < stop)
        dense = np.diag(self.diagonal[start:stop])
        dense[rows[inside] - start, columns[inside] - start] = values[inside]
        return dense

    def update(self, block: Block, entries: Entries, logdet_change: float) -> None:
        """Set a block's rows and columns. ``entries`` must cover those that are non-zero now."""
        start, stop = block
        own = entries.rows == entries.columns
        rows, columns, values = entries.rows[~own], entries.columns[~own], entries.value[~own]
        self.off_diagonal.clear(start, stop, block.outside(rows))
        self.off_diagonal.extend(rows, columns, values)
        self.off_diagonal.extend(columns, rows, values)
        self.diagonal[start:stop] = entries.value[own]
        self._scale[start:stop] = self.diagonal[start:stop] ** -0.5
        self.logdet += logdet_change

    def rescale(self, factor: np.ndarray) -> None:
        """``A = diag(factor) A diag(factor)``."""
        self.off_diagonal.scale(factor)
        self.diagonal *= factor * factor
        self._scale[:] = self.diagonal**-0.5
        self.logdet += 2 * float(np.log(factor).sum())

    def refresh_logdet(self, error: float) -> None:
        """Compute ``logdet`` afresh, to ``error`` for each variable, or raise ``Breakdown``."""
        if self.size <= _DIRECT_SIZE:
            self.logdet = factorise(self.diagonal_block(Block(0, self.size)), self.size)[1]
        else:  # The error is of second order in the solves' residual.
            accuracy = np.sqrt(np.clip(error, 1e-14, 1e-7) / self.diagonal.max())
            self.logdet = self.solver.log_determinant(accuracy, prompt_threads())


def factorise(matrix: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """``factorise_block``, for a matrix that must be positive definite."""
    factor = factorise_block(matrix, size)
    if factor is None:
        raise Breakdown
    return factor
