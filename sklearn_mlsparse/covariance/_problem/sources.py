"""Where entries of ``S`` come from: dense data, sparse data or a stored matrix.

A source gives ``S_ij * scale_i * scale_j`` on demand. As first made, its scale is the one that
gives unit variances, so it gives correlations.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import prompt_threads
from .._linalg.indexing import CHUNK_ENTRIES
from .._linalg.products import gather_columns, mirror_upper, multiply_rows, multiply_sparse

_MIRROR_SAMPLES = 256  # With fewer, computing an entry costs less than copying its mirror image.


class Source(Protocol):
    size: int
    """The number of variables."""

    def fill(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        """Write a block into the leading columns of ``out``."""
        ...

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """One float64 entry for each pair."""
        ...

    def subset(self, variables: np.ndarray, factor: np.ndarray, spare_bytes: float) -> "Source":
        """Some variables, each times its factor. It may spend ``spare_bytes`` on a faster copy."""
        ...


def submatrix(
    source: Source, rows: np.ndarray, columns: np.ndarray, dtype: Any = np.float64
) -> np.ndarray:
    """A block of ``source``, as a new array."""
    out = np.empty((len(rows), len(columns)), dtype)
    source.fill(rows, columns, out)
    return out


class DenseSource:
    """``Z'Z`` for ``Z = (X[:, columns] - mean) * scale``. ``X`` may have any strides."""

    def __init__(
        self, X: np.ndarray, columns: np.ndarray, mean: np.ndarray, scale: np.ndarray
    ) -> None:
        self.X, self.columns, self.mean, self.scale = X, columns.astype(np.int64), mean, scale
        self.n_samples, self.size = len(X), len(columns)

    def vectors(
        self, variables: np.ndarray, dtype: Any = np.float64, samples: slice = slice(None)
    ) -> np.ndarray:
        """Columns of ``Z``, as rows."""
        X = self.X[samples]
        out = np.empty((len(variables), len(X)), dtype)
        mean, scale = self.mean[variables], self.scale[variables]
        gather_columns(X, self.columns[variables], mean, scale, out, prompt_threads())
        return out

    def fill(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        symmetric = rows is columns and self.n_samples > _MIRROR_SAMPLES
        step = max(CHUNK_ENTRIES // (len(rows) + len(columns)), min(len(columns), 256))
        for start in range(0, self.n_samples, step):
            samples = slice(start, start + step)
            left = self.vectors(rows, out.dtype, samples)
            right = left if rows is columns else self.vectors(columns, out.dtype, samples)
            multiply_rows(left, right, out, start > 0, symmetric, prompt_threads())
        if symmetric:
            mirror_upper(out, 0, prompt_threads())

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        out = np.empty(len(rows))
        step = max(1, CHUNK_ENTRIES // 16 // self.n_samples)  # Stays in cache.
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            out[part] = np.einsum("ij,ij->i", self.vectors(rows[part]), self.vectors(columns[part]))
        return out

    def subset(self, variables: np.ndarray, factor: np.ndarray, spare_bytes: float) -> Source:
        view = DenseSource(
            self.X, self.columns[variables], self.mean[variables], self.scale[variables] * factor
        )
        if 8 * self.n_samples * view.size > spare_bytes:
            return view
        own = np.arange(view.size)
        copy = np.empty((view.size, self.n_samples))
        step = max(1, CHUNK_ENTRIES // self.n_samples)
        by_address = np.argsort(view.columns)
        for start in range(0, view.size, step):
            part = by_address[start : start + step]
            copy[part] = view.vectors(part)
        return DenseSource(copy.T, own, np.zeros(view.size), np.ones(view.size))


class SparseSource:
    """``V V' - m m'``, for a CSR matrix ``V`` with a row for each variable, and means ``m``."""

    def __init__(self, vectors: sp.csr_array, mean: np.ndarray) -> None:
        self.vectors, self.mean = vectors, mean
        self.size = len(mean)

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


class MatrixSource:
    """A stored symmetric matrix, restricted to ``variables`` and scaled."""

    def __init__(self, matrix: np.ndarray, variables: np.ndarray, scale: np.ndarray) -> None:
        self.matrix, self.variables, self.scale = matrix, variables, scale
        self.size = len(variables)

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
