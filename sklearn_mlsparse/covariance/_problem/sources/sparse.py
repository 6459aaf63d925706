"""Entries of ``S`` computed on demand from a sparse matrix of samples, which stays sparse."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...._runtime.threads import prompt_threads
from ..._linalg.indexing import CHUNK_ENTRIES
from ..._linalg.products import multiply_sparse
from .base import Covariance, Source, unit_scale

# A column is centred outright if its non-zeros have more than this share of the sample weight.
# Below it, the mean's square is at most 1,000 variances, so that at most three digits cancel.
_FULL_WEIGHT = 0.999


class SparseSource(Source):
    """``V V' - m m'``, for a CSR matrix ``V`` with a row for each variable, and means ``m``."""

    def __init__(self, vectors: sp.csr_array, mean: np.ndarray) -> None:
        self.vectors, self.mean = vectors, mean
        self.size = len(mean)

    @classmethod
    def read(
        cls, X: Any, shares: np.ndarray | None, centre: np.ndarray | None, names: Any
    ) -> Covariance:
        """Of rows with weights ``shares`` that sum to 1, about ``centre`` or else their mean."""
        n, size = X.shape
        each = np.full(n, 1 / n) if shares is None else shares
        vectors = sp.csr_array(X.T.tocsr(copy=True), dtype=np.float64)
        vectors.sum_duplicates()
        mean = vectors @ each if centre is None else centre
        # Subtracting the means' product would cancel digits where a mean dwarfs the spread. That
        # takes a mostly full column, so those are centred outright, which at most doubles them.
        outright = np.diff(vectors.indptr) > n / 2
        if shares is not None:
            outright |= (vectors != 0) @ shares > _FULL_WEIGHT
        full = np.flatnonzero((outright | (centre is not None)) & (mean != 0))
        implicit = mean.copy()
        if full.size:
            rows = vectors[full].toarray() - mean[full, None]
            implicit[full] = rows @ each if centre is None else 0
            mean = mean.copy()
            mean[full] += implicit[full]
            position = np.arange(size, dtype=np.int64)
            position[full] = size + np.arange(full.size)
            vectors = sp.vstack([vectors, sp.csr_array(rows)], format="csr")[position]
        vectors.data *= np.sqrt(each)[vectors.indices]
        variances = vectors.power(2).sum(axis=1) - implicit**2
        scale = unit_scale(X, variances, mean if centre is None else None, names)
        vectors.data *= np.repeat(scale, np.diff(vectors.indptr))
        return Covariance(cls(vectors, implicit * scale), variances, mean)

    def fill(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        right = _kernel_arrays(self.vectors[columns].T.tocsr())
        step = max(prompt_threads(), CHUNK_ENTRIES // 4 // len(columns))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            strip = np.empty((len(part), len(columns)))
            left = _kernel_arrays(self.vectors[part])
            means = self.mean[part], self.mean[columns]
            multiply_sparse(*left, *right, *means, strip, prompt_threads())
            out[start : start + step, : len(columns)] = strip

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        out = -self.mean[rows] * self.mean[columns]
        lengths = np.diff(self.vectors.indptr)
        chunks = np.cumsum(lengths[rows] + lengths[columns], dtype=np.int64) // CHUNK_ENTRIES
        for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(chunks)) + 1):
            out[part] += self.vectors[rows[part]].multiply(self.vectors[columns[part]]).sum(axis=1)
        return out

    def subset(self, variables: np.ndarray, factor: np.ndarray, spare_bytes: float) -> Source:
        vectors = self.vectors[variables]
        vectors.data *= np.repeat(factor, np.diff(vectors.indptr))
        return SparseSource(vectors, self.mean[variables] * factor)


def _kernel_arrays(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
