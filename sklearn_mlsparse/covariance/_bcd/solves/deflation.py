"""Solves over all rows, for a precision whose inverse does not decay along its graph.

A few strong factors in the data give ``A`` a few small eigenvalues, whose eigenvectors spread over
the whole component. These *slow modes* are what makes plain conjugate gradients slow. Subspace
iteration follows them as ``A`` changes, and a low-rank term in the preconditioner moves their
eigenvalues to 1. Inaccurate modes cost iterations, and never accuracy.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._linalg.rows import Rows
from .halo import BATCH_SIZE, ROW_WORK, Breakdown
from .sides import Sides
from .ssor import MODES_PER_GROUP, Triangles

# Steps of subspace iteration. Each costs about one iteration of one batch of solves.
_FIRST_STEPS = 5  # From random vectors.
_LATER_STEPS = 1  # After a change of A.
# The iteration multiplies by this less T. It is a little over T's largest eigenvalue, so that the
# vectors stay independent even if T is the identity.
_SHIFT = 1.05
# Modes with a larger eigenvalue than this save fewer iterations than their deflation costs.
_SLOW = 0.6
_MAX_MODES = 64


class Modes(NamedTuple):
    """Ritz pairs of ``T``, the matrix that ``ssor`` iterates on, slowest first."""

    values: np.ndarray
    transformed: np.ndarray
    """``Y``, for which ``I + Y Y'`` is nearly the inverse of ``T``."""

    original: np.ndarray
    """``inv(I + L') Y``. Its outer product is the low-rank part of the inverse of ``A``."""


class DeflatedSolver:
    """Solves with off-diagonal entries ``matrix`` and a diagonal ``scale ** -2``."""

    def __init__(self, matrix: Rows, scale: np.ndarray) -> None:
        self._matrix, self._scale = matrix, scale
        self._basis = np.empty((matrix.n_rows, 0))
        self._prepared: tuple[Triangles, Modes] | None = None
        self._rng = np.random.default_rng(0)
        self.work = 0.0
        """Rows and entries visited for each batch, in the last solve."""

        self.extent = 0.0
        """The rows and entries that a halo would have needed in that solve."""

    def invalidate(self) -> None:
        """Note that the matrix has changed."""
        self._prepared = None

    def solve(
        self, sides: Sides, rows: np.ndarray, tolerance: float, dtype: Any, n_threads: int
    ) -> np.ndarray:
        """The solutions' ``rows``, padded with columns of zeros to whole batches."""
        triangles, modes = self._prepare(dtype, n_threads)
        solutions, n_iter, self.extent = triangles.solve(
            modes=modes.transformed,
            starts=sides.starts,
            index=sides.rows,
            values=sides.values,
            rows=rows,
            tolerance=tolerance,
            n_threads=n_threads,
        )
        self.work = (n_iter + 1) * (triangles.n_entries + ROW_WORK * len(self._scale))
        return solutions

    def modes(self, dtype: Any, n_threads: int) -> Modes:
        return self._prepare(dtype, n_threads)[1]

    def _prepare(self, dtype: Any, n_threads: int) -> tuple[Triangles, Modes]:
        if self._prepared is None or self._prepared[0].dtype != dtype:
            triangles = Triangles(self._matrix, self._scale, dtype)
            self._prepared = triangles, self._follow_modes(triangles, n_threads)
        return self._prepared

    def _follow_modes(self, triangles: Triangles, n_threads: int) -> Modes:
        basis, n_steps = self._basis.astype(triangles.dtype, copy=False), _LATER_STEPS
        if not basis.shape[1]:
            basis, n_steps = self._widened(basis), _FIRST_STEPS
        for _ in range(n_steps):
            product, solved = triangles.multiply(basis, n_threads)
            values, rotation = _rayleigh_ritz(basis, product)
            vectors = basis
            # The constant keeps the far entries of a localised mode from becoming subnormal.
            basis = (_SHIFT * basis - product) @ rotation + 1e-10
        n_slow, size = int(np.count_nonzero(values < _SLOW)), len(basis)
        # Past the average degree, the modes would cost more in each iteration than the matrix.
        if n_slow == len(values) < min(_MAX_MODES, triangles.n_entries / size, size / 8):
            basis = self._widened(basis)
        self._basis = basis

        rank = max(-(-n_slow // MODES_PER_GROUP), 1) * MODES_PER_GROUP
        gains = np.sqrt(np.maximum(1 / values[:rank] - 1, 0)).astype(rotation.dtype)
        rotation = rotation[:, :rank] * gains
        return Modes(values, vectors @ rotation, solved @ rotation)

    def _widened(self, basis: np.ndarray) -> np.ndarray:
        """With one more batch of random vectors, of about unit length."""
        more = self._rng.standard_normal((len(basis), BATCH_SIZE)) / np.sqrt(len(basis))
        return np.hstack([basis, more.astype(basis.dtype)])


def _rayleigh_ritz(basis: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Ritz values, and the matrix that turns ``basis`` into orthonormal Ritz vectors."""
    projected, gram = (np.asarray(basis.T @ other, np.float64) for other in (product, basis))
    try:
        values, rotation = scipy.linalg.eigh(projected, gram)
    except ValueError as error:  # Only a matrix that is far from definite gets here.
        raise Breakdown from error
    rounding = 100 * np.finfo(basis.dtype).eps
    return np.maximum(values, rounding), rotation.astype(basis.dtype)
