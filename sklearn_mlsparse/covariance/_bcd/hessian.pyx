"""Kernels for a block's Hessian and line search. ``E`` is its sparse direction, held by columns.

Dense matrices are padded with zeros to a width of whole batches.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t


cdef extern from "hessian.h" nogil:
    enum: LANES
    void spread_strip(
        void*, Py_ssize_t, Py_ssize_t, const int64_t*, const int32_t*, const void*, const void*,
        Py_ssize_t,
    )
    void cross_products(
        const void*, const void*, Py_ssize_t, Py_ssize_t, Py_ssize_t, const int32_t*, double*
    )


def spread(
    const floating[:, ::1] matrix,
    const int64_t[::1] starts,
    const int32_t[::1] rows,
    const double[::1] values,
    int n_threads,
):
    """``matrix.T @ E``."""
    cdef Py_ssize_t n_columns = starts.shape[0] - 1, j, e, first, count = 0
    # Smaller entries are dropped: their products would be subnormal, and so very slow.
    cdef double negligible = 1e-15 if sizeof(floating) == 4 else 0
    dtype = np.float32 if floating is float else np.float64
    cdef int64_t[::1] kept_starts = np.zeros(n_columns + 1, np.int64)
    cdef int32_t[::1] kept_rows = np.empty(rows.shape[0] + 1, np.int32)
    cdef floating[::1] kept = np.empty(rows.shape[0] + 1, dtype)
    cdef floating[:, ::1] out = np.empty(
        (matrix.shape[1], (n_columns + LANES - 1) // LANES * LANES), dtype
    )
    for j in range(n_columns):
        for e in range(starts[j], starts[j + 1]):
            kept_rows[count], kept[count] = rows[e], <floating>values[e]
            count += abs(values[e]) > negligible
        kept_starts[j + 1] = count
    for first in prange(0, out.shape[0], LANES, nogil=True, num_threads=n_threads):
        spread_strip(
            &out[first, 0], out.shape[1], n_columns, &kept_starts[0], &kept_rows[0], &kept[0],
            &matrix[0, first], matrix.shape[1],
        )
    return out.base


def hessian_entries(
    const floating[:, ::1] V,
    const floating[:, ::1] W,
    const int64_t[::1] starts,
    const int32_t[::1] rows,
    int n_threads,
):
    """``V @ W.T + W @ V.T`` on the pattern of ``E``."""
    cdef double[::1] out = np.empty(rows.shape[0])
    cdef Py_ssize_t j
    for j in prange(
        starts.shape[0] - 1, nogil=True, num_threads=n_threads, schedule="dynamic", chunksize=8
    ):
        cross_products(
            &V[0, 0], &W[0, 0], W.shape[1], j, starts[j + 1] - starts[j],
            &rows[0] + starts[j], &out[0] + starts[j],
        )
    return out.base
