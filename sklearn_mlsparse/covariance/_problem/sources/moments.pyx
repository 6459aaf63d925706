"""The mean and the covariance of dense samples, in one pass over strips that stay in the cache."""

import numpy as np

from ...._runtime.threads import check_interrupt

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport sqrt

from ...._include.blas cimport gemm, syrk

cdef enum:
    STRIP = 256  # Rows in a matrix product. Fewer slow BLAS down, and more leave the cache.
    NARROW = 24  # Up to so many variables, BLAS is faster at a whole square than at a triangle.
    # The rows are cut into parts for the threads, in a way that does not depend on their number.
    MIN_PARTS = 8
    WORK_PER_PART = 1 << 27  # At most, in multiplications. Ctrl-C is heard between parts.


cdef void sum_part(
    const floating[:, :] X, const double[::1] shares, const double* origin, Py_ssize_t first,
    Py_ssize_t last, double* sums,
) noexcept nogil:
    """Write a triangle of the weighted sum of ``z z'``, for ``z = (row - origin, 1)``.

    After that, ``sums`` has room for a strip.
    """
    cdef Py_ssize_t i, j, height, step, top = first, size = X.shape[1], width = size + 1
    cdef double* strip = sums + width * width
    cdef double[STRIP] roots
    cdef double kept = 0
    cdef bint by_rows = size > NARROW and X.strides[1] <= X.strides[0]
    while top < last:
        height = min(STRIP, last - top)
        step = width if by_rows else height
        for i in range(height):
            roots[i] = 1 if shares is None else sqrt(shares[top + i])
            strip[i * width + size if by_rows else size * height + i] = roots[i]
        if by_rows:
            for i in range(height):
                for j in range(size):
                    strip[i * width + j] = roots[i] * (X[top + i, j] - origin[j])
        else:
            for j in range(size):
                for i in range(height):
                    strip[j * height + i] = roots[i] * (X[top + i, j] - origin[j])
        if size > NARROW:
            syrk(True, by_rows, width, height, 1.0, strip, step, kept, sums, width)
        else:
            gemm("N", "T", width, width, height, 1.0, strip, step, strip, step, kept, sums, width)
        top, kept = top + height, 1


def moments(
    const floating[:, :] X, const double[::1] shares, double[::1] mean, bint fixed, int n_threads
):
    """The covariance of rows with the weights ``shares`` or None, about a ``fixed`` ``mean``.

    Otherwise ``mean`` is a guess, and is corrected. Sums about it lose no digits to a mean that
    dwarfs the spread. If it proves far off, they are taken again.
    """
    cdef Py_ssize_t t, i, j, count, first, n = X.shape[0], size = X.shape[1], width = size + 1
    cdef Py_ssize_t height = min(n // MIN_PARTS, WORK_PER_PART // (size * (size + 32)))
    height = STRIP * max(height // STRIP, 2)
    cdef double[:, ::1] work = np.empty((n_threads, width * (width + min(n, STRIP))))
    cdef double[:, ::1] S = np.empty((width, size))
    cdef double* drift = &S[size, 0]
    cdef double share = 1.0 / n if shares is None else 1
    for _ in range(2):
        S[:] = 0
        for first in range(0, n, n_threads * height):
            count = min(n_threads, (n - first + height - 1) // height)
            for t in prange(count, nogil=True, num_threads=count):
                i = first + t * height
                sum_part(X, shares, &mean[0], i, min(i + height, n), &work[t, 0])
            for t in range(count):
                for i in range(size):
                    drift[i] += 0 if fixed else share * work[t, i * width + size]
                    for j in range(i, size):
                        S[i, j] += share * work[t, i * width + j]
            check_interrupt()
        far = False
        for i in range(size):
            mean[i] += drift[i]
            for j in range(i, size):
                S[i, j] = S[j, i] = S[i, j] - drift[i] * drift[j]
            far |= drift[i] * drift[i] > 100 * S[i, i]
        if not far:
            break
    return S.base[:size]
