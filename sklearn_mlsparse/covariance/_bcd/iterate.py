"""The iterate of BCD-IC: a sparse positive definite ``A`` that can be solved with and changed."""

from typing import Any

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.indexing import keys
from .._linalg.inverse import invert_dense
from .._linalg.precision import Precision, inverse_permutation
from .._linalg.rows import Rows
from .blocks import Block
from .policy import SolverChoice
from .solves.halo import ROW_WORK, Breakdown, HaloSolver
from .solves.sides import Sides, padded
from .solves.ssor import GlobalSolver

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
        self._n_entries = self.off_diagonal.count()
        self.diagonal = start.diagonal.copy()
        self._scale = self.diagonal**-0.5
        self._halos = HaloSolver(self.off_diagonal, self._scale, n_workers)
        self._global = GlobalSolver(self.off_diagonal, self._scale)
        self._choice, self._n_workers, self._n_global = SolverChoice(), n_workers, 0
        self.logdet = 0.0
        """Summed over the steps taken, so as accurate as their solves. Unless the start is the
        identity, it is wrong until ``refresh_logdet`` is called."""

    @property
    def n_nonzero(self) -> int:
        return self.size + self._n_entries

    @property
    def is_global(self) -> bool:
        """Whether solves now run over all rows, and not on halos."""
        return self._choice.is_global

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
        dtype, n_threads = dtype or float_type(accuracy), min(prompt_threads(), self._n_workers)
        if self.is_global and without is None:
            if extend:
                others = np.ones(self.size, dtype=bool)
                others[rows] = False
                rows = np.concatenate([rows, np.flatnonzero(others)], dtype=np.int32)
            self._n_global += len(sides.starts) - 1
            out = np.empty((len(rows), padded(len(sides.starts) - 1)), dtype)
            self._global.solve(*sides, rows, accuracy, out, n_threads)
            return rows, out
        return self._halos.solve(
            starts=sides.starts,
            index=sides.rows,
            values=sides.values,
            rows=rows,
            tolerance=accuracy,
            dtype=dtype,
            n_threads=n_threads,
            extend=extend,
            skip=without or (0, 0),
        )

    def solve_block(
        self, block: Block, rows: np.ndarray, accuracy: float, extend: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """``solve`` for a block's columns of ``W``. Their cost decides the next solver."""
        solved = self.solve(Sides.units(block.variables), rows, accuracy, extend=extend)
        whole = self._n_entries + ROW_WORK * self.size
        solver = self._global if self.is_global else self._halos
        self._choice.note(passes=self._halos.work / whole, reach=solver.extent / whole)
        return solved

    def take_overlap(self) -> int:
        """The most solves that left a residual in any one row, since this was last called."""
        n_global, self._n_global = self._n_global, 0
        return min(self._halos.take_overlap() + n_global, self.size)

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
        inside = block.holds(columns)
        dense = np.diag(self.diagonal[start:stop])
        dense[rows[inside] - start, columns[inside] - start] = values[inside]
        return dense

    def update(self, block: Block, new: Precision, logdet_change: float) -> None:
        """Replace a block's rows and columns by the pairs, and the block's diagonal, in ``new``."""
        (start, stop), (rows, columns, values, diagonal) = block, new
        old = self.off_diagonal.entries(start, stop)[1]
        n_mirrored = np.count_nonzero(~block.holds(old))
        self._n_entries += int(2 * np.count_nonzero(values) - len(old) - n_mirrored)
        self.off_diagonal.clear(start, stop, block.outside(old))
        self.off_diagonal.extend(rows, columns, values)
        self.off_diagonal.extend(columns, rows, values)
        self.diagonal[start:stop] = diagonal
        self._scale[start:stop] = self.diagonal[start:stop] ** -0.5
        self._global.invalidate()
        self.logdet += logdet_change

    def rescale(self, factor: np.ndarray) -> None:
        """``A = diag(factor) A diag(factor)``."""
        self.off_diagonal.scale(factor)
        self.diagonal *= factor * factor
        self._scale[:] = self.diagonal**-0.5
        self._global.invalidate()
        self.logdet += 2 * float(np.log(factor).sum())

    def refresh_logdet(self, error: float) -> None:
        """Compute ``logdet`` afresh, to ``error`` for each variable, or raise ``Breakdown``."""
        if self.size <= _DIRECT_SIZE:
            self.logdet = inverted(self.diagonal_block(Block(0, self.size)))[1]
            return
        # The error is of second order in the solves' residual.
        accuracy = np.sqrt(np.clip(error, 1e-14, 1e-7) / self.diagonal.max())
        halos = self._halos
        if self.is_global:  # Once the variables of high degree are eliminated, the rest is local.
            A = self.precision()
            degrees = np.bincount(np.append(A.rows, A.columns), minlength=self.size)
            by_degree = A.renamed(inverse_permutation(np.argsort(degrees, kind="stable")))
            halos = PrimalIterate(by_degree, self._n_workers)._halos
        self.logdet = halos.log_determinant(accuracy, prompt_threads())


def inverted(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Invert a matrix that must be positive definite, in place. Also gives its log-determinant."""
    if not np.isfinite(logdet := invert_dense(matrix)):
        raise Breakdown
    return matrix, logdet
