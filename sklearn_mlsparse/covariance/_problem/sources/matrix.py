"""Entries of ``S`` read from a stored matrix: the user's, or one computed once from samples."""

from typing import Any

import numpy as np

from ...._runtime.threads import prompt_threads, thread_count
from ..._linalg.indexing import CHUNK_ENTRIES
from .base import Covariance, Source, inverse_deviations, unit_scale
from .moments import moments, scale_if_ordinary
from .precomputed import check_covariance

_WORK_PER_THREAD = 2e6  # Multiplications that make it worth waking another thread.
# Multiplications in a pass so long that waiting a time slice for a crowded thread hardly matters.
_LONG_PASS = 1e9


class MatrixSource(Source):
    """A stored symmetric matrix, or a ``part`` of it: some variables, and a factor for each."""

    def __init__(
        self, matrix: np.ndarray, part: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.matrix, self.part = matrix, part
        self.size = len(matrix if part is None else part[0])

    @classmethod
    def read(cls, S: Any, names: Any) -> Covariance:
        """A precomputed covariance. It is not copied, unless to make it symmetric."""
        S, variances = check_covariance(S, names)
        source = cls(S, (np.arange(len(S), dtype=np.int64), inverse_deviations(variances)))
        return Covariance(source, variances, np.zeros(len(S)))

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
        available = thread_count if X.size * size > _LONG_PASS else prompt_threads
        n_threads = min(useful, available()) if useful > 1 else 1
        mean, S = moments(X, shares, centre, n_threads)
        variances = scale_if_ordinary(S, mean)
        if variances is None:
            variances = S.diagonal().copy()
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                scale = unit_scale(X, variances, mean if centre is None else None, names)
                S *= scale[:, None] * scale
        return Covariance(cls(S), variances, mean)

    def full(self) -> np.ndarray:
        return self.matrix if self.part is None else super().full()

    def fill(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        step = max(1, CHUNK_ENTRIES // len(self.matrix))
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            if self.part is None:
                strip = self.matrix.take(some, axis=0).take(columns, axis=1)
            else:
                variables, scale = self.part
                strip = self.matrix[variables[some]].take(variables[columns], axis=1)
                strip = strip * scale[some, None] * scale[columns]
            out[start : start + step, : len(columns)] = strip

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.part is None:
            return self.matrix[rows, columns]
        variables, scale = self.part
        return self.matrix[variables[rows], variables[columns]] * scale[rows] * scale[columns]

    def subset(self, variables: np.ndarray, factor: np.ndarray, spare_bytes: float) -> Source:
        if self.part is not None:
            variables, factor = self.part[0][variables], self.part[1][variables] * factor
        return MatrixSource(self.matrix, (variables, factor))
