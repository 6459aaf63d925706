"""The second-order terms of a block's update: its Hessian, and its log-determinant along a line.

``U`` is the block ``I`` followed by its neighbours ``N``. A direction is ``D = E P' + P E'``, where
``P`` is the block's columns of the identity and ``E`` holds each free entry once, the diagonal
halved. Everything follows from ``V = (W E)[U]``.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.products import multiply_rows
from .gradient import FreeBlock, neighbours_in, padded
from .hessian import hessian_entries, schur_logdet, solve_factor, spread
from .iterate import PrimalIterate, factorise

_PRODUCTS = 20  # About as many as a Newton direction takes where neighbourhoods are large.
_LOOSE = 0.1  # The accuracy of solves that only shape the direction.


class Curvature:
    """``V`` comes from ``W[U, U]`` where that is worth making, and else from a solve each time."""

    def __init__(
        self, iterate: PrimalIterate, block: FreeBlock, position: np.ndarray, spare_bytes: float
    ) -> None:
        start, stop, entries, columns = block
        self.iterate, self.count = iterate, int(stop - start)
        self.neighbours = neighbours_in(start, stop, entries.rows)
        self.variables = np.concatenate([columns.rows[: self.count], self.neighbours])
        at = position[self.variables]
        self.W = columns.W[at]
        position[self.variables] = np.arange(len(at))
        self.rows, self.columns = position[entries.rows], entries.columns - start
        self.starts = self.columns.searchsorted(np.arange(self.count + 1)).astype(np.int64)
        self.halves = entries.copies() / 2
        self.n_threads = prompt_threads() if len(self.rows) * len(at) > 1e5 else 1

        n_outer, self.exact = len(self.neighbours), True
        self.square: np.ndarray | None = None
        if not n_outer:
            self.square = self.W
        elif columns.outer is not None:
            outer = columns.outer[at[self.count :]][:, at[self.count :] - self.count]
            self.square = self._square(outer)
        elif n_outer <= self.count:
            self.square = self._square(iterate.inverse_columns(self.neighbours, self.neighbours)[1])
        elif n_outer <= _PRODUCTS * padded(self.count) and 32 * len(at) ** 2 <= spare_bytes:
            self.square, self.exact = self._square(self._loose_outer(start, stop)), False
        self.narrow = (
            self.W.astype(self.square.dtype, copy=False) if self.square is not None else self.W
        )

    def _square(self, outer: np.ndarray) -> np.ndarray:
        size, count = len(self.variables), self.count
        square = np.zeros((size, padded(size) | 16), outer.dtype)  # An odd stride spreads rows.
        square[:, :count] = self.W[:, :count]
        square[:count, count:size] = self.W[count:, :count].T
        square[count:, count:size] = outer[:, : size - count]
        return square

    def _loose_outer(self, start: int, stop: int) -> np.ndarray:
        """``W_NN = inv(A_22) + W_21 inv(W_11) W_12``, definite despite errors in the first."""
        iterate, neighbours = self.iterate, self.neighbours
        dtype = np.float32 if iterate.diagonal.max() < 100 else np.float64
        options = {"skip": (start, stop), "dtype": dtype}
        outer = iterate.inverse_columns(neighbours, neighbours, _LOOSE, **options)[1]
        reach = self.W[self.count :, : self.count].T.copy()
        solve_factor(self._factor[0], reach, self.n_threads)
        reach = np.array(reach.T, dtype, order="C")
        multiply_rows(reach, reach, outer, True, False, self.n_threads)
        return outer

    @cached_property
    def _factor(self) -> tuple[np.ndarray, float]:
        return factorise(self.W, self.count)

    def diagonal(self) -> np.ndarray:
        """``W_ii W_jj + W_ij^2`` for each free entry, or ``W_ii^2``."""
        inner, shared = self.W.diagonal()[self.columns], self.W[self.rows, self.columns]
        if self.square is not None:
            outer = self.square.diagonal()[self.rows]
        else:  # A lower bound, which serves a preconditioner as well.
            outer = 1 / self.iterate.diagonal[self.variables[self.rows]] + shared**2 / inner
        entries = outer.astype(np.float64) * inner + shared**2
        return np.where(self.halves < 1, inner**2, entries)

    def product(self, direction: np.ndarray) -> np.ndarray:
        """``W D W`` on the free entries."""
        V = self._solve(direction) if self.square is None else self._spread(self.square, direction)
        return hessian_entries(V, self.narrow, self.starts, self.rows, self.n_threads)

    def matrix(self) -> np.ndarray | None:
        """The Hessian with respect to the free entries, if ``W[U, U]`` is at hand."""
        if self.square is None:
            return None
        W, rows, columns = self.square.astype(np.float64), self.rows, self.columns
        crossed = W[rows][:, columns]
        hessian = W[rows][:, rows] * W[columns][:, columns] + crossed * crossed.T
        return np.multiply(hessian + hessian.T, np.outer(self.halves, self.halves), order="C")

    def log_determinant(self, direction: np.ndarray) -> Callable[[float], float]:
        """``t -> logdet(A + t D) - logdet(A)``, which is ``-inf`` outside the definite matrices.

        The block's Schur complement is ``B_0 + t B_1 + t^2 B_2``, with ``B_0 = inv(W_11)``. That
        is ``(I + t V_I)' B_0 (I + t V_I) - t^2 E'V``.
        """
        if self.square is not None and self.exact:
            V = first = self._spread(self.square, direction)
        else:
            V, first = self._solve(direction), self._spread(self.W, direction)
        second, (factor, logdet) = self._spread(V, direction), self._factor
        return lambda length: logdet + schur_logdet(factor, first, second, length, self.n_threads)

    def _spread(self, matrix: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return spread(matrix, self.starts, self.rows, direction * self.halves, self.n_threads)

    def _solve(self, direction: np.ndarray) -> np.ndarray:
        sides = self.starts, self.variables[self.rows], direction * self.halves
        return self.iterate.solve(sides, self.variables)[1]
