"""The dense inverse of a sparse precision, which also proves it positive definite."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.threads import prompt_threads
from .elimination import extend_inverse, factorise, invert_corner, minimum_degree
from .indexing import CHUNK_ENTRIES, from_keys, keys
from .precision import Precision, inverse_permutation
from .products import mirror_upper

_NEGLIGIBLE = 1e-80  # The kernels add less than this to every entry.


class Inverse(NamedTuple):
    upper: np.ndarray
    """The upper triangle of ``inv(A)[order][:, order]``."""

    order: np.ndarray
    logdet: float
    """Of ``A``."""

    def write(self, out: np.ndarray) -> None:
        """Put the whole inverse, in its own order, in the leading columns of ``out``."""
        size, position = len(self.order), inverse_permutation(self.order)
        mirror_upper(self.upper, 0, prompt_threads())
        step = max(1, CHUNK_ENTRIES // 16 // size)
        for top in range(0, size, step):
            strip = self.upper[top : top + step].take(position, axis=1)
            if strip.dtype == np.float64:
                strip[np.abs(strip) < _NEGLIGIBLE] = 0
            out[self.order[top : top + step], :size] = strip


def invert(precision: Precision, dtype: Any = np.float64) -> Inverse | None:
    """The inverse of a matrix with a diagonal near 1 or more; None if not positive definite."""
    size, n_threads = precision.size, min(prompt_threads(), 1 + precision.size // 200)
    eliminated, degrees, neighbours = minimum_degree(size, precision.rows, precision.columns)
    n_sparse = len(eliminated)
    in_core = np.ones(size, dtype=bool)
    in_core[eliminated] = False
    order = np.concatenate([eliminated, np.flatnonzero(in_core)]).astype(np.int32)
    position = inverse_permutation(order)

    starts = _starts(degrees)
    owners = np.repeat(np.arange(n_sparse, dtype=np.int64), degrees)
    index = from_keys(np.sort(keys(position[neighbours], owners)))[0]
    rows, columns, values, diagonal = precision.renamed(position)
    rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    by_row = np.argsort(rows)
    matrix = _starts(np.bincount(rows, minlength=size)), columns[by_row], values[by_row], diagonal

    factor, pivots, upper = np.empty(len(index)), np.empty(n_sparse), np.empty((size, size), dtype)
    if not factorise(*matrix, starts, index, factor, pivots, upper):
        return None
    logdet = invert_corner(upper, n_sparse, n_threads) + np.log(pivots).sum()
    if not np.isfinite(logdet):
        return None
    if n_sparse:
        mirror_upper(upper, n_sparse, n_threads)
        extend_inverse(upper, starts, index, factor.astype(dtype), pivots, n_threads)
    return Inverse(upper, order, float(logdet))


def _starts(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts
