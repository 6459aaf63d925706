"""The second-order terms of a block's update: its Hessian, and its Schur complement along a line.

``U`` is the block ``I`` followed by its neighbours ``N``. A direction is ``D = E P' + P E'``, where
``P`` is the block's columns of the identity and ``E`` holds each free entry once, the diagonal
halved. Everything follows from ``V = (W E)[U]``, and the classes differ in how they get it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._linalg.products import multiply_rows
from ..blocks import Block
from ..entries import Entries
from ..free_set import Columns
from ..hessian import hessian_entries, spread
from ..iterate import PrimalIterate, inverted
from ..policy import ROUGH_ACCURACY, product_threads, rough_float_type, rough_inverse_pays
from ..solves.sides import Sides, padded, positions

# By bytes in a float. Added to decaying entries, it keeps their products from being subnormal.
_TINY = {4: 1e-12, 8: 1e-100}


class Neighbourhood:
    """A block and its neighbours, with ``W[U, I]`` and the pattern of ``E`` in their numbering."""

    def __init__(self, block: Block, free: Entries, inverse: Columns) -> None:
        self.block, self.neighbours = block, block.outside(free.rows)
        self.variables = np.concatenate([block.variables, self.neighbours])
        self.W = inverse.W[positions(self.variables, inverse.rows)]
        self.rows, self.columns = positions(free.rows, self.variables), free.columns - block.start
        self.starts = self.columns.searchsorted(np.arange(block.size + 1)).astype(np.int64)
        self.halves = free.copies() / 2
        self.n_threads = product_threads(len(self.rows) * len(self.variables))

    @cached_property
    def schur(self) -> tuple[np.ndarray, float]:
        """The block's Schur complement ``B_0 = inv(W_11)``, and the log-determinant of ``W_11``."""
        return inverted(self.W[: self.block.size, : self.block.size] + _TINY[self.W.itemsize])

    def spread(self, matrix: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """``matrix.T @ E``, for a matrix with a row for each variable of ``U``."""
        values = direction * self.halves
        return spread(
            matrix, starts=self.starts, rows=self.rows, values=values, n_threads=self.n_threads
        )

    def square(self, outer: np.ndarray) -> np.ndarray:
        """``W[U, U]``, given ``W[N, N]``."""
        size, count = len(self.variables), self.block.size
        # A row length that is an odd number of cache lines keeps rows from evicting each other.
        square = np.zeros((size, padded(size) | 16), outer.dtype)
        square[:, :count] = self.W[:, :count]
        square[:count, count:size] = self.W[count:, :count].T
        square[count:, count:size] = outer[:, : size - count]
        return square


class Curvature:
    """Gets ``V`` by a solve each time, so it stores nothing that is quadratic in ``N``."""

    def __init__(self, iterate: PrimalIterate, around: Neighbourhood, accuracy: float) -> None:
        self.iterate, self.around, self.accuracy = iterate, around, accuracy

    def diagonal(self) -> np.ndarray:
        """The Hessian's diagonal: ``W_ii W_jj + W_ij^2`` for a free pair, and ``W_ii^2``."""
        around = self.around
        inner, shared = around.W.diagonal()[around.columns], around.W[around.rows, around.columns]
        entries = self._row_variances(inner, shared).astype(np.float64) * inner + shared**2
        return np.where(around.halves < 1, inner**2, entries)

    def product(self, direction: np.ndarray) -> np.ndarray:
        """``W D W`` on the free entries."""
        return self._entries(self._solve(direction), self.around.W)

    def schur_complement(self, direction: np.ndarray) -> Callable[[float], np.ndarray]:
        """The block's Schur complement in ``A + t D``, for any ``t``.

        It is the paper's ``B_0 + t B_1 + t^2 B_2``, with ``B_0 = inv(W_11)``, and equals
        ``(I + t V_I)' B_0 (I + t V_I) - t^2 E'V``.
        """
        (V, V_I), size = self._line_terms(direction), self.around.block.size
        B_0, quadratic = self.around.schur[0], self.around.spread(V, direction)[:size, :size]

        def at(length: float) -> np.ndarray:
            moved = length * V_I[:size, :size] + _TINY[V_I.itemsize]
            moved.flat[:: size + 1] += 1
            return moved.T @ (B_0 @ moved) - length**2 * quadratic

        return at

    def _row_variances(self, inner: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """``W_ii`` for each entry's row. Here a lower bound, which serves a preconditioner."""
        rows = self.around.variables[self.around.rows]
        return 1 / self.iterate.diagonal[rows] + shared**2 / inner

    def _line_terms(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``V``, and a matrix whose leading rows are ``V_I``."""
        return self._solve(direction), self.around.spread(self.around.W, direction)

    def _solve(self, direction: np.ndarray) -> np.ndarray:
        around, accuracy = self.around, self.accuracy
        sides = Sides(around.starts, around.variables[around.rows], direction * around.halves)
        return self.iterate.solve(sides, around.variables, accuracy, dtype=around.W.dtype.type)[1]

    def _entries(self, V: np.ndarray, W: np.ndarray) -> np.ndarray:
        around = self.around
        return hessian_entries(V, W, around.starts, around.rows, around.n_threads)


class StoredCurvature(Curvature):
    """Holds ``square = W[U, U]``, as the paper does. If not ``exact``, the line search solves."""

    def __init__(
        self,
        iterate: PrimalIterate,
        around: Neighbourhood,
        accuracy: float,
        square: np.ndarray,
        exact: bool = True,
    ) -> None:
        super().__init__(iterate, around, accuracy)
        self.square, self.exact = square, exact
        self._W = around.W.astype(square.dtype, copy=False)

    def product(self, direction: np.ndarray) -> np.ndarray:
        return self._entries(self.around.spread(self.square, direction), self._W)

    def matrix(self) -> np.ndarray:
        """The Hessian of the objective with respect to the free entries."""
        rows, columns, halves = self.around.rows, self.around.columns, self.around.halves
        W = self.square.astype(np.float64)
        crossed = W[rows][:, columns]
        hessian = W[rows][:, rows] * W[columns][:, columns] + crossed * crossed.T
        return np.multiply(hessian + hessian.T, np.outer(halves, halves), order="C")

    def _row_variances(self, inner: np.ndarray, shared: np.ndarray) -> np.ndarray:
        return self.square.diagonal()[self.around.rows]

    def _line_terms(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.exact:
            return super()._line_terms(direction)
        V = self.around.spread(self.square, direction)
        return V, V


def block_curvature(
    iterate: PrimalIterate,
    around: Neighbourhood,
    accuracy: float,
    spare_bytes: float,
) -> Curvature:
    """Compute ``W[N, N]`` if that is cheap. Otherwise solve for it roughly, or do without."""
    count, neighbours = around.block.size, around.neighbours
    if not len(neighbours):
        return StoredCurvature(iterate, around, accuracy, around.W)
    if len(neighbours) <= count:
        outer = iterate.solve(Sides.units(neighbours), neighbours, accuracy)[1]
    elif rough_inverse_pays(count, len(neighbours), spare_bytes):
        square = around.square(_rough_outer(iterate, around))
        return StoredCurvature(iterate, around, accuracy, square, exact=False)
    else:
        return Curvature(iterate, around, accuracy)
    return StoredCurvature(iterate, around, accuracy, around.square(outer))


def _rough_outer(iterate: PrimalIterate, around: Neighbourhood) -> np.ndarray:
    """``W_NN = inv(A_22) + W_21 inv(W_11) W_12``, with rough solves for the first term.

    Rough solves for ``W_NN`` itself would not match the accurate ``W_21``, and could make the
    Hessian indefinite.
    """
    count, neighbours = around.block.size, around.neighbours
    dtype = rough_float_type(iterate.diagonal)
    units = Sides.units(neighbours)
    outer = iterate.solve(units, neighbours, ROUGH_ACCURACY, dtype=dtype, without=around.block)[1]
    W_21 = around.W[count:, :count]
    left, right = (np.array(part, dtype, order="C") for part in (W_21 @ around.schur[0], W_21))
    multiply_rows(left, right, outer, add=True, upper=False, n_threads=around.n_threads)
    return outer
