"""The state of the column relaxation: ``S``, a feasible ``W``, and each column's regression."""

from typing import Any

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.elimination import invert_corner
from .._linalg.indexing import CHUNK_ENTRIES
from .._linalg.inverse import Inverse, invert
from .._linalg.precision import Precision
from .._linalg.products import scale_both_ways
from .._linalg.rows import Rows
from .._problem.component import Check, Component
from .._problem.screened_pairs import LARGEST_ROOT
from .columns import CHUNK_SIZE, sweep
from .residual import measure

LASSO_ACCURACY = 0.03
"""The factor by which each column's lasso cuts its violation."""

_MIN_WARM_SHARE = 0.3  # Nearer to S than this, a warm W is worse conditioned than a cold one.


class DualIterate:
    """``W`` stays within the penalty of ``S``, and a sweep raises its determinant."""

    def __init__(self, component: Component, dtype: Any) -> None:
        self.component, self.size = component, component.size
        self.coefs, self.variances = Rows(self.size), np.ones(self.size)
        self.accuracy = LASSO_ACCURACY
        self._load(dtype)
        self.W = _aligned(self.size, dtype)

    def _load(self, dtype: Any) -> None:
        component, everything = self.component, np.arange(self.size)
        self.S = _aligned(self.size, dtype)
        component.source.fill(everything, everything, self.S)
        self.S[everything, everything] = 1
        self.roots = np.minimum(component.roots, LARGEST_ROOT)
        self.penalties: np.ndarray | None = None
        if component.penalty_weights is not None:
            self.penalties = _aligned(self.size, dtype)
            self.penalties[:, self.size :] = 0
            np.multiply.outer(self.roots, self.roots, out=self.penalties[:, : self.size])
            rows, columns, _ = component.penalty_weights.listed()
            with np.errstate(over="ignore"):
                self.penalties[rows, columns] = component.penalties(rows, columns)

    def widen(self) -> None:
        """Go on in float64."""
        narrow, self.W = self.W, _aligned(self.size, np.float64)
        self.W[:, : self.size] = narrow[:, : self.size]
        del narrow
        self._load(np.float64)

    def start_cold(self) -> None:
        """``W = D S D + I - D^2``, with each ``D_ii`` as small as feasibility allows."""
        screened_pairs, size = self.component.screened_pairs, self.size
        kept = 1 - self.component.penalties(screened_pairs.rows, screened_pairs.columns) / (
            np.abs(screened_pairs.values) + screened_pairs.margin
        )
        squares = np.zeros(size)
        np.maximum.at(squares, screened_pairs.rows, kept)
        np.maximum.at(squares, screened_pairs.columns, kept)
        scale_both_ways(self.S, np.sqrt(squares).astype(self.W.dtype), self.W, prompt_threads())
        np.fill_diagonal(self.W, 1)
        # The variances set the first lassos' tolerance, which must be under W's least eigenvalue.
        self.variances = np.minimum(100 * (1 - squares), 1)

    def start_warm(self, start: Precision, inverse: Inverse) -> None:
        """Move from ``S`` towards the start's inverse, as far as feasibility allows."""
        size, W = self.size, self.W
        inverse.write(W)
        scale = W.diagonal() ** -0.5
        reach, roots = 1.0, self.roots.astype(W.dtype)
        for rows in self._strips():
            strip = W[rows, :size]
            strip *= scale[rows, None]
            strip *= scale
            strip -= self.S[rows, :size]
            np.fill_diagonal(strip[:, rows], 0)
            listed = self.penalties
            limits = roots[rows, None] * roots if listed is None else listed[rows, :size]
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                reach = max(reach, np.fmax.reduce(np.abs(strip) / limits, axis=None))
        if 1 / reach < _MIN_WARM_SHARE:
            self.start_cold()
        else:
            for rows in self._strips():
                W[rows, :size] /= reach
                W[rows, :size] += self.S[rows, :size]
        for own, other in ((start.rows, start.columns), (start.columns, start.rows)):
            self.coefs.extend(own, other, -start.values / start.diagonal[own])
        self.variances = np.minimum(1 / start.diagonal, 1)

    def all_penalties(self) -> np.ndarray:
        """Every pair's penalty, in the shape of ``W``."""
        if self.penalties is not None:
            return self.penalties
        return np.outer(self.roots, np.resize(self.roots, self.W.shape[1])).astype(self.W.dtype)

    def sweep(self, omega: float, width: int, slack: float = 0) -> float:
        """Relax every column. Returns the typical change of one, or NaN if ``W`` is indefinite.

        ``slack`` is added to every pair's penalty.
        """
        firsts = np.arange(0, self.size, CHUNK_SIZE, dtype=np.int64)
        noise = 2 * float(np.finfo(self.W.dtype).eps)
        roots = self.roots.astype(self.W.dtype)
        penalties = self.all_penalties() + slack if slack else self.penalties
        state = self.S, roots, penalties, self.W, self.coefs, self.variances
        change = sweep(*state, firsts, omega, self.accuracy, noise, width, prompt_threads())
        return float(np.sqrt(change / self.size))

    def precision(self) -> Precision:
        return symmetrised(*self.coefs.entries(), self.variances)

    def check(self, precision: Precision, dtype: Any) -> tuple[Check, Inverse] | None:
        """Measure ``precision`` by inverting it. None if it is not positive definite."""
        inverse = invert(precision, dtype)
        if inverse is None:
            return None
        problem = self.S, self.roots, self.penalties, self.component.deviations
        n_threads = min(prompt_threads(), 1 + self.size // 200)
        figures = measure(*problem, precision, inverse.upper, inverse.order, n_threads)
        return Check(*figures, inverse.logdet), inverse

    def lower_bound(self) -> float:
        """The dual objective, which no objective is below. NaN if ``W`` is indefinite."""
        return log_determinant(self.W) + self.size

    def _strips(self) -> list[slice]:
        step = max(1, CHUNK_ENTRIES // 16 // self.size)  # A strip stays in cache.
        return [slice(top, top + step) for top in range(0, self.size, step)]


def log_determinant(W: np.ndarray, shift: float = 0) -> float:
    """Of the leading square, less ``shift`` on its diagonal. NaN unless positive definite."""
    copy = np.array(W[:, : len(W)], dtype=np.float64, order="C")
    copy.flat[:: len(W) + 1] -= shift
    return invert_corner(copy, 0, prompt_threads())


def symmetrised(
    rows: np.ndarray, columns: np.ndarray, coefs: np.ndarray, variances: np.ndarray
) -> Precision:
    """The matrix that the rows' regressions stand for, made symmetric by averaging."""
    return Precision.summed(rows, columns, coefs / variances[rows] / -2, 1 / variances)


def _aligned(size: int, dtype: Any) -> np.ndarray:
    """Room for a square matrix, each row an odd number of whole cache lines."""
    per_line = 64 // np.dtype(dtype).itemsize
    stride = (-(-size // per_line) | 1) * per_line
    flat = np.empty(size * stride + per_line, dtype)
    offset = -flat.ctypes.data % 64 // flat.itemsize
    return flat[offset : offset + size * stride].reshape(size, stride)
