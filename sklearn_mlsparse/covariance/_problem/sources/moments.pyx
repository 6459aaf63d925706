"""The mean and the covariance of dense samples, in one pass over them.

The rows are read in strips that stay in cache, and each strip is centred on its own mean. Two
groups of rows, with weights ``a`` and ``b`` and means ``d`` apart, have the sum of their scatter
matrices plus ``d d' a b / (a + b)`` as their joint one (Chan, Golub and LeVeque). Nothing is
subtracted, so no digits cancel. All rows are first shifted by one of them, so that means which
dwarf the spread cost no accuracy either.
"""

import numpy as np

from ...._runtime.threads import check_interrupt

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk


cdef extern from "moments.h" nogil:
    ctypedef void (*Shift)(
        Py_ssize_t, Py_ssize_t, const char*, Py_ssize_t, Py_ssize_t, const double*, const double*,
        double*, double*,
    ) noexcept
    Shift shift_floats, shift_doubles
    void centre_strip(Py_ssize_t, Py_ssize_t, const double*, const double*, double*)

cdef enum:
    STRIP = 255  # Rows in a matrix product. Fewer slow BLAS down, and more leave the cache.
    # The rows are cut into parts for the threads, in a way that does not depend on their number.
    MIN_PARTS = 8
    WORK_PER_PART = 1 << 27  # At most, in multiplications. Ctrl-C is heard between parts.


cdef struct Data:
    const char* rows
    Py_ssize_t size, row_step, column_step
    Shift shift
    const double* origin
    const double* weights  # NULL if they are equal.
    bint centred  # Whether origin is the centre itself.


cdef double merge_means(
    Py_ssize_t size, double* mean, double weight, double* other, double other_weight
) noexcept nogil:
    """Move ``mean`` to the joint one, and return the joint weight.

    ``other`` becomes the vector whose outer product completes the joint scatter matrix.
    """
    cdef double total = weight + other_weight, share = other_weight / total if total else 0
    cdef double gap, root = sqrt(weight * share)
    cdef Py_ssize_t j
    for j in range(size):
        gap = other[j] - mean[j]
        mean[j] += share * gap
        other[j] = root * gap
    return total


cdef double sum_part(
    const Data* data, Py_ssize_t first, Py_ssize_t last, double* mean, double* scatter,
    double* strip,
) noexcept nogil:
    """Write the mean of rows ``first:last`` and a triangle of their scatter. Returns the weight."""
    cdef int size = data.size, height, depth
    cdef double[STRIP] ones
    cdef double total = 0, weight, one = 1, kept = 0
    cdef const double* weights = ones
    cdef double* own
    cdef Py_ssize_t i
    for i in range(STRIP):
        ones[i] = 1
    memset(mean, 0, size * sizeof(double))
    while first < last:
        height = min(STRIP, last - first)
        own = strip + <Py_ssize_t>height * size  # The strip's mean, and then one more row.
        if data.weights != NULL:
            weights = data.weights + first
        memset(own, 0, size * sizeof(double))
        data.shift(
            height, size, data.rows + first * data.row_step, data.row_step, data.column_step,
            data.origin, weights, strip, own,
        )
        weight = 0
        for i in range(height):
            weight += weights[i]
        for i in range(size):
            own[i] = 0 if data.centred or weight == 0 else own[i] / weight
        centre_strip(height, size, weights, own, strip)
        total = merge_means(size, mean, total, own, weight)
        depth = height + 1
        # scatter = kept * scatter + strip.T @ strip
        dsyrk("L", "N", &size, &depth, &one, strip, &size, &kept, scatter, &size)
        first, kept = first + height, 1
    return total


def moments(X, const double[::1] shares, centre, int n_threads):
    """``(mean, S)`` of a float32 or float64 array, whose rows have the weights ``shares`` or None.

    ``S`` is about ``centre``, if that is not None. The result does not depend on ``n_threads``.
    """
    cdef const float[:, :] floats
    cdef const double[:, :] doubles
    cdef Data data
    if X.itemsize == sizeof(float):
        floats = X
        data.rows, data.shift = <const char*>&floats[0, 0], shift_floats
    else:
        doubles = X
        data.rows, data.shift = <const char*>&doubles[0, 0], shift_doubles
    cdef Py_ssize_t n = X.shape[0], size = X.shape[1]
    data.size, data.centred = size, centre is not None
    data.row_step, data.column_step = X.strides
    data.weights = NULL
    if shares is not None:
        data.weights = &shares[0]
    if centre is None:
        centre = X[0 if shares is None else np.argmax(shares)]
    location, result = np.array(centre, np.float64), np.zeros((size + 1, size))
    cdef double[::1] origin = location
    data.origin = &origin[0]

    cdef Py_ssize_t height = min(n // MIN_PARTS, WORK_PER_PART // (size * (size + 32)))
    height = STRIP * max(height // STRIP, 2)
    # For each thread: a part's mean, its scatter, a strip with one more row, and its weight.
    cdef double[:, ::1] work = np.empty((n_threads, size * (size + min(n, STRIP) + 2) + 1))
    cdef double[:, ::1] S = result
    cdef double* mean = &S[size, 0]
    cdef double* own
    cdef double total = 0
    cdef Py_ssize_t t, i, j, count, done = 0, weight_at = work.shape[1] - 1
    while done < n:
        count = min(n_threads, (n - done + height - 1) // height)
        for t in prange(count, nogil=True, num_threads=n_threads, use_threads_if=count > 1):
            work[t, weight_at] = sum_part(
                &data, done + t * height, min(done + (t + 1) * height, n), &work[t, 0],
                &work[t, size], &work[t, size * (size + 1)],
            )
        for t in range(count):
            own = &work[t, 0]
            total = merge_means(size, mean, total, own, work[t, weight_at])
            for i in range(size):
                for j in range(i, size):
                    S[i, j] += own[(i + 1) * size + j] + own[i] * own[j]
        done += count * height
        check_interrupt()
    for i in range(size):
        origin[i] += mean[i]
        for j in range(i, size):
            S[i, j] /= total
            S[j, i] = S[i, j]
    return location, result[:size]
