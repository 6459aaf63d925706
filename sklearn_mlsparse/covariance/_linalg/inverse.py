"""The dense inverse of a sparse precision, which also proves it positive definite."""

import numpy as np

from ..._runtime.threads import prompt_threads
from .elimination import extend_inverse, factorise, invert_corner, minimum_degree, permute
from .indexing import from_keys, keys
from .precision import Precision, inverse_permutation
from .products import mirror_upper

# The sparse factor may hold this many entries, or this share of the matrix's if that is more. With
# its indices it takes 40 bytes for each. More would save a little time, for much memory.
_FACTOR_ENTRIES, _FACTOR_SHARE = 200_000, 0.01
_SMALL = 100  # Variables. The search for a sparse ordering would be most of their time.
_VARIABLES_PER_THREAD = 200  # With fewer, waking a thread costs more than its part of the work.


def invert(precision: Precision, out: np.ndarray) -> float:
    """Write the inverse into the leading columns of ``out``, and return ``logdet(precision)``.

    It is NaN, and ``out`` is spoilt, unless the matrix is positive definite. The diagonal should be
    near 1 or more. The arithmetic has the type of ``out``, and needs no second matrix.
    """
    if (size := precision.size) <= _SMALL:
        out[:, :size] = precision.to_dense()
        return logdet if np.isfinite(logdet := invert_dense(out)) else np.nan
    n_threads = min(prompt_threads(), 1 + size // _VARIABLES_PER_THREAD)
    max_entries = int(min(max(_FACTOR_ENTRIES, _FACTOR_SHARE * size**2), size**2))
    eliminated, degrees, neighbours = minimum_degree(
        size, precision.rows, precision.columns, max_entries
    )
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

    factor, pivots = np.empty(len(index)), np.empty(n_sparse)
    definite = factorise(
        matrix_starts=_starts(np.bincount(rows, minlength=size)),
        matrix_index=columns[by_row],
        matrix_values=values[by_row],
        diagonal=diagonal,
        starts=starts,
        index=index,
        factor=factor,
        pivots=pivots,
        out=out,
    )
    logdet = invert_corner(out, n_sparse, n_threads) + np.log(pivots).sum() if definite else np.nan
    if not np.isfinite(logdet):
        return np.nan
    mirror_upper(out, n_sparse, n_threads)
    if n_sparse:
        extend_inverse(out, starts, index, factor.astype(out.dtype), pivots, n_threads)
        mirror_upper(out, 0, n_threads)
    permute(out, position, n_threads)
    return float(logdet)


def invert_dense(matrix: np.ndarray) -> float:
    """Invert in place, from the upper triangle. Returns as ``invert_corner`` does."""
    n_threads = min(prompt_threads(), 1 + len(matrix) // _VARIABLES_PER_THREAD)
    logdet = invert_corner(matrix, 0, n_threads)
    mirror_upper(matrix, 0, n_threads)
    return logdet


def _starts(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts
