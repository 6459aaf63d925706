"""Entries of ``S`` computed on demand from a dense array of samples."""

from typing import Any

import numpy as np

from ...._runtime.threads import check_interrupt, prompt_threads
from ..._linalg.indexing import CHUNK_ENTRIES
from ..._linalg.products import gather_columns, mirror_upper, multiply_rows
from .base import Covariance, Source, unit_scale

_MIRROR_SAMPLES = 256  # With fewer, computing an entry costs less than copying its mirror image.


class DenseSource(Source):
    """``Z'Z`` for ``Z = row_scale[:, None] * (X[:, columns] - mean) * scale``, at any strides."""

    def __init__(
        self,
        X: np.ndarray,
        columns: np.ndarray,
        mean: np.ndarray,
        scale: np.ndarray,
        row_scale: np.ndarray | None = None,
    ) -> None:
        self.X, self.columns, self.mean, self.scale = X, columns.astype(np.int64), mean, scale
        self.row_scale = row_scale
        self.n_samples, self.size = len(X), len(columns)

    @classmethod
    def read(
        cls, X: np.ndarray, shares: np.ndarray | None, centre: np.ndarray | None, names: Any
    ) -> Covariance:
        """Of rows with weights ``shares`` that sum to 1, about ``centre`` or else their mean."""
        n, size = X.shape
        each = np.full(n, 1 / n) if shares is None else shares
        mean = np.einsum("i,ij->j", each, X) if centre is None else centre
        drift, variances = _sums_about(X, each, mean)
        if centre is None:  # The rounding of the mean would pass for variance.
            mean += drift
            variances -= drift**2
        scale = unit_scale(X, variances, mean if centre is None else None, names)
        if shares is None:
            return Covariance(
                cls(X, np.arange(size, dtype=np.int64), mean, scale / np.sqrt(n)), variances, mean
            )
        return Covariance(
            cls(X, np.arange(size, dtype=np.int64), mean, scale, np.sqrt(shares)), variances, mean
        )

    def vectors(
        self, variables: np.ndarray, dtype: Any = np.float64, samples: slice = slice(None)
    ) -> np.ndarray:
        """Columns of ``Z``, as rows."""
        X = self.X[samples]
        out = np.empty((len(variables), len(X)), dtype)
        columns, mean, scale = self.columns[variables], self.mean[variables], self.scale[variables]
        if self.row_scale is None:
            gather_columns(X, columns, mean, scale, out, prompt_threads())
            return out
        # In float64, because a row of tiny weight could overflow float32 before it is weighted.
        step = max(32, CHUNK_ENTRIES // 16 // len(X))
        for start in range(0, len(out), step):
            part = slice(start, start + step)
            unweighted = np.empty(out[part].shape)
            gather_columns(X, columns[part], mean[part], scale[part], unweighted, prompt_threads())
            np.multiply(unweighted, self.row_scale[samples], out=out[part])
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
        mean, scale = self.mean[variables], self.scale[variables] * factor
        view = DenseSource(self.X, self.columns[variables], mean, scale, self.row_scale)
        if 8 * self.n_samples * view.size > spare_bytes:
            return view
        own = np.arange(view.size, dtype=np.int64)
        copy = np.empty((view.size, self.n_samples))
        step = max(1, CHUNK_ENTRIES // self.n_samples)
        by_address = np.argsort(view.columns)
        for start in range(0, view.size, step):
            part = by_address[start : start + step]
            copy[part] = view.vectors(part)
        return DenseSource(copy.T, own, np.zeros(view.size), np.ones(view.size))


def _sums_about(X: np.ndarray, shares: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The weighted means of ``X - centre`` and of its square."""
    n, size = X.shape
    sums = np.zeros((2, size))
    width = min(size, 1024)
    height = CHUNK_ENTRIES // 16 // width  # A tile stays in cache.
    for left in range(0, size, width):
        columns = slice(left, left + width)
        for top in range(0, n, height):
            rows = slice(top, top + height)
            tile = X[rows, columns] - centre[columns]
            sums[0, columns] += shares[rows] @ tile
            sums[1, columns] += shares[rows] @ np.square(tile, out=tile)
            check_interrupt()
    return sums
