"""Kernels for a block's Hessian and line search. ``E`` is its sparse direction, held by columns.

Dense matrices are padded with zeros to a width of whole batches.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from ..._include.blas cimport gemm
from .._linalg.blas cimport STEP, factor_by_products, factor_logdet, solve_by_products, tiny

cdef extern from "hessian.h" nogil:
    enum: LANES
    void spread_strip(
        void*, Py_ssize_t, Py_ssize_t, const int64_t*, const int32_t*, const void*, const void*,
        Py_ssize_t,
    )
    void cross_products(
        const void*, const void*, Py_ssize_t, Py_ssize_t, Py_ssize_t, const int32_t*, double*
    )

cdef enum:
    STRIP = 128  # Columns of a triangular solve, that go to one thread.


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


def factorise_block(const floating[:, ::1] matrix, Py_ssize_t size):
    """A Cholesky factor of the leading block's upper triangle, in the form that the functions here
    read, and the block's log-determinant. None if it is not positive definite.
    """
    dtype = np.float32 if floating is float else np.float64
    cdef floating[:, ::1] factor = np.empty((size, size + LANES), dtype)
    cdef Py_ssize_t i, j
    for i in range(size):
        for j in range(size):
            factor[i, j] = matrix[i, j] + tiny(<floating>0)
    if not factor_by_products(size, &factor[0, 0], size + LANES):
        return None
    return factor.base, factor_logdet(size, &factor[0, 0], size + LANES)


def solve_factor(floating[:, ::1] factor, floating[:, ::1] right, int n_threads):
    """``right[:] = inv(U).T @ right``."""
    cdef Py_ssize_t left
    for left in prange(0, right.shape[1], STRIP, nogil=True, num_threads=n_threads):
        solve_by_products(
            factor.shape[0], &factor[0, 0], factor.shape[1], min(STRIP, right.shape[1] - left),
            &right[0, left], right.shape[1],
        )


def schur_along_line(
    floating[:, ::1] factor,
    const floating[:, ::1] linear,
    const floating[:, ::1] quadratic,
    double length,
    int n_threads,
):
    """``R'R - length**2 quadratic``, in the upper triangle of the result's leading columns.

    ``R = inv(U).T (I + length linear)``, and ``factor`` holds ``U``.
    """
    cdef Py_ssize_t size = factor.shape[0], stride = factor.shape[1], i, j, top, count
    cdef floating[:, ::1] root = np.empty_like(factor), schur = np.zeros_like(factor)
    cdef floating step = <floating>length, floor = tiny(<floating>0)
    cdef floating* row
    cdef const floating* source
    for i in prange(size, nogil=True, num_threads=n_threads):
        row, source = &root[i, 0], &linear[i, 0]
        for j in range(size):
            row[j] = step * source[j] + floor
        row[i] += 1
        memcpy(&schur[i, 0], &quadratic[i, 0], size * sizeof(floating))
    for j in prange(0, size, STRIP, nogil=True, num_threads=n_threads):
        count = min(STRIP, size - j)
        solve_by_products(size, &factor[0, 0], stride, count, &root[0, j], stride)
    for top in prange(0, size, STEP, nogil=True, num_threads=n_threads, schedule="dynamic"):
        gemm(
            "T", "N", min(STEP, size - top), size - top, size, <floating>1, &root[0, top], stride,
            &root[0, top], stride, -step * step, &schur[top, top], stride,
        )
    return schur.base
