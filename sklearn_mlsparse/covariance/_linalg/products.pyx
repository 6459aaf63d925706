"""Inner products between variables: the passes over the data that make blocks of ``S``."""

from cython cimport floating
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from ..._include.blas cimport gemm
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted

ctypedef fused stored:
    float
    double

cdef enum:
    GROUP = 32  # Variables gathered together, so that a cache line of a row is read once.
    TILE = 256


cdef void gather_group(
    const stored[:, :] X, const int64_t[::1] variables, const double[::1] mean,
    const double[::1] scale, floating[:, ::1] out, Py_ssize_t first,
) noexcept nogil:
    cdef Py_ssize_t i, k, last = min(first + GROUP, out.shape[0])
    cdef const stored* column
    cdef floating* row
    cdef double shift, factor
    if X.strides[0] == sizeof(stored):
        for k in range(first, last):
            column, row, shift, factor = &X[0, variables[k]], &out[k, 0], mean[k], scale[k]
            for i in range(X.shape[0]):
                row[i] = <floating>((column[i] - shift) * factor)
    else:
        for i in range(X.shape[0]):
            for k in range(first, last):
                out[k, i] = <floating>((X[i, variables[k]] - mean[k]) * scale[k])


def gather_columns(
    const stored[:, :] X,
    const int64_t[::1] variables,
    const double[::1] mean,
    const double[::1] scale,
    floating[:, ::1] out,
    int n_threads,
):
    """``out[:] = ((X[:, variables] - mean) * scale).T``, computed in float64."""
    cdef Py_ssize_t first
    for first in prange(0, out.shape[0], GROUP, nogil=True, num_threads=n_threads):
        gather_group(X, variables, mean, scale, out, first)


def multiply_rows(
    const floating[:, ::1] left,
    const floating[:, ::1] right,
    floating[:, ::1] out,
    bint add,
    bint upper,
    int n_threads,
):
    """Set or add ``left @ right.T`` in the leading columns of ``out``.

    With ``upper``, tiles below the diagonal are left alone.
    """
    cdef Py_ssize_t m = left.shape[0], n = right.shape[0], k = left.shape[1]
    cdef Py_ssize_t across = (n + TILE - 1) // TILE, count = (m + TILE - 1) // TILE * across
    cdef Py_ssize_t tile, i, j
    cdef Watch watch = Watch(0, False)
    for tile in prange(count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        i, j = tile // across * TILE, tile % across * TILE
        if (j >= i or not upper) and not is_interrupted(&watch):
            gemm(
                "N", "T", min(TILE, m - i), min(TILE, n - j), k, <floating>1,
                <floating*>&left[i, 0], k, <floating*>&right[j, 0], k, <floating>add,
                &out[i, j], out.shape[1],
            )
    raise_if_interrupted(&watch)


def scale_both_sides(
    const floating[:, ::1] matrix, const floating[::1] left, const floating[::1] right,
    floating[:, ::1] out, int n_threads,
):
    """``out = left[:, None] * right * matrix``, in as many columns as ``right`` has."""
    cdef Py_ssize_t i, j
    for i in prange(left.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
        for j in range(right.shape[0]):
            out[i, j] = left[i] * right[j] * matrix[i, j]


def mirror_upper(floating[:, ::1] matrix, Py_ssize_t first, int n_threads):
    """Copy the upper triangle to the lower, in the rows and columns from ``first`` on."""
    cdef Py_ssize_t strip, i, j, size = matrix.shape[0]
    for strip in prange(first, size, 16, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for j in range(strip + 1, size):
            for i in range(strip, min(strip + 16, j)):
                matrix[j, i] = matrix[i, j]


def multiply_sparse(
    const int64_t[::1] left_starts,
    const int32_t[::1] samples,
    const double[::1] left_values,
    const int64_t[::1] right_starts,
    const int32_t[::1] variables,
    const double[::1] right_values,
    const double[::1] left_mean,
    const double[::1] right_mean,
    double[:, ::1] out,
    int n_threads,
):
    """``out[:] = left @ right - outer(left_mean, right_mean)``, for two CSR matrices."""
    cdef Py_ssize_t i, j, e, f
    cdef double value
    for i in prange(out.shape[0], nogil=True, num_threads=n_threads, schedule="dynamic"):
        value = left_mean[i]
        for j in range(out.shape[1]):
            out[i, j] = -value * right_mean[j]
        for e in range(left_starts[i], left_starts[i + 1]):
            value = left_values[e]
            for f in range(right_starts[samples[e]], right_starts[samples[e] + 1]):
                out[i, variables[f]] += value * right_values[f]
