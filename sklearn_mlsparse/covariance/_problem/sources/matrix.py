"""Entries of ``S`` read from a stored matrix: the user's, or one computed once from samples."""

from typing import Any

import numpy as np

from ...._runtime.threads import prompt_threads
from ..._linalg.indexing import CHUNK_ENTRIES
from .base import Covariance, Source, inverse_deviations, unit_scale
from .moments import moments
from .precomputed import check_covariance

_WORK_PER_THREAD = 2e6  # Multiplications that make it worth waking another thread.


class MatrixSource(Source):
    """A stored symmetric matrix, restricted to ``variables`` and scaled if those are given."""

    def __init__(
        self,
        matrix: np.ndarray,
        variables: np.ndarray | None = None,
        scale: np.ndarray | None = None,
    ) -> None:
        self.matrix, self._as_stored = matrix, variables is None and scale is None
        self.variables = np.arange(len(matrix)) if variables is None else variables
        self.size = len(self.variables)
        self.scale = np.ones(self.size) if scale is None else scale

    @classmethod
    def read(cls, S: Any, names: Any) -> Covariance:
        """A precomputed covariance. It is not copied, unless to make it symmetric."""
        S, variances = check_covariance(S, names)
        return Covariance(cls(S, None, inverse_deviations(variances)), variances, np.zeros(len(S)))

    @classmethod
    def read_samples(
        cls,
        X: np.ndarray,
        shares: np.ndarray | None,
        centre: np.ndarray | None,
        names: Any,
        budget: float,
    ) -> Covariance:
        """As ``DenseSource.read``, but all of ``S`` is computed, in the same pass over ``X``."""
        size = X.shape[1]
        # Each thread sums into a matrix of its own.
        useful = int(min(X.size * (size + 32) / _WORK_PER_THREAD, budget / 4 / (8 * size * size)))
        n_threads = min(useful, prompt_threads()) if useful > 1 else 1
        mean, S = moments(X, shares, centre, n_threads)
        variances = S.diagonal().copy()
        scale = unit_scale(X, variances, mean if centre is None else None, names)
        S *= scale[:, None] * scale
        return Covariance(cls(S), variances, mean)

    def full(self) -> np.ndarray:
        return self.matrix if self._as_stored else super().full()

    def fill(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        step = max(1, CHUNK_ENTRIES // len(self.matrix))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            strip = self.matrix[self.variables[part]].take(self.variables[columns], axis=1)
            strip = strip * self.scale[part, None]
            out[start : start + step, : len(columns)] = strip * self.scale[columns]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = self.matrix[self.variables[rows], self.variables[columns]]
        return values * self.scale[rows] * self.scale[columns]

    def subset(self, variables: np.ndarray, factor: np.ndarray, spare_bytes: float) -> Source:
        return MatrixSource(self.matrix, self.variables[variables], self.scale[variables] * factor)
