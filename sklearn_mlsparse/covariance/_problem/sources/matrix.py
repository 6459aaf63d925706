"""Entries of ``S`` read from a stored matrix: the user's, or one computed once from samples."""

from typing import Any

import numpy as np

from ...._runtime.threads import team_for
from ..._linalg.indexing import CHUNK_ENTRIES
from ..._linalg.products import scale_both_sides
from .base import Covariance, Source, inverse_deviations, unit_scale
from .moments import moments
from .precomputed import check_covariance

_WORK_PER_THREAD = 2e6  # Multiplications that make it worth waking another thread.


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
        work, room = X.size * (X.shape[1] + 32), budget / 32 / X.shape[1] ** 2
        n_threads = team_for(int(min(work / _WORK_PER_THREAD, room)), work / 20)  # Each has an S.
        row = X[0 if shares is None else shares.argmax()]
        mean = np.array(row if centre is None else centre, np.float64)
        S = moments(X, shares, mean, centre is not None, n_threads)
        variances = S.diagonal().copy()
        scale = unit_scale(X, variances, mean if centre is None else None, names)
        scale_both_sides(S, scale, scale, S, 1)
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
