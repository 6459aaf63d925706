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

from ...._include.blas cimport gemm, syrk


cdef extern from "moments.h" nogil:
    ctypedef struct Strip:
        const char* rows
        Py_ssize_t height, size, row_step, column_step
        const double* origin
        const double* weights
        const double* roots
        double factor

    ctypedef void (*Centring)(const Strip*, double*, Py_ssize_t, double*) noexcept
    Centring float_by_rows, double_by_rows, float_by_columns, double_by_columns

cdef enum:
    STRIP = 255  # Rows in a matrix product. Fewer slow BLAS down, and more leave the cache.
    # Up to this many variables, a strip is stored by columns, which fill vector registers, and its
    # whole square is computed: BLAS is faster at that than at a small triangle.
    NARROW = 48
    # The rows are cut into parts for the threads, in a way that does not depend on their number.
    MIN_PARTS = 8
    LEAST_WORK_PER_PART = 1 << 20  # In multiplications. A smaller part is not worth a thread.
    WORK_PER_PART = 1 << 27  # At most, in multiplications. Ctrl-C is heard between parts.


cdef struct Data:
    Strip whole  # Its weights are NULL if they are equal.
    Centring centring
    bint by_rows
    bint centred  # Whether the origin is the centre itself.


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


cdef void sum_part(
    const Data* data, Py_ssize_t first, Py_ssize_t last, double* work
) noexcept nogil:
    """Write the weight of rows ``first:last``, their mean, and a triangle of their scatter.

    After those, ``work`` has room for a strip's mean, and for the strip with one more row.
    """
    cdef Strip rows = data.whole
    cdef int size = rows.size, depth, stride
    cdef double* mean = work + 1
    cdef double* scatter = mean + size
    cdef double* own_mean = scatter + rows.size * rows.size
    cdef double* strip = own_mean + size
    cdef double[STRIP] weights, roots
    cdef double total = 0, weight, one = 1, kept = 0
    cdef Py_ssize_t i
    for i in range(STRIP):
        weights[i] = roots[i] = 1
    rows.weights, rows.roots = weights, roots
    memset(mean, 0, size * sizeof(double))
    while first < last:
        rows.rows = data.whole.rows + first * rows.row_step
        weight = rows.height = min(STRIP, last - first)
        if data.whole.weights != NULL:
            weight = 0
            for i in range(rows.height):
                weights[i] = data.whole.weights[first + i]
                roots[i] = sqrt(weights[i])
                weight += weights[i]
        rows.factor = 1 / weight if weight > 1e-300 and not data.centred else 0
        depth = rows.height + 1
        stride = size if data.by_rows else depth
        data.centring(&rows, strip, stride, own_mean)
        total = merge_means(size, mean, total, own_mean, weight)
        for i in range(size):
            strip[rows.height * size + i if data.by_rows else i * depth + rows.height] = own_mean[i]
        # scatter = kept * scatter + strip.T @ strip
        if size <= NARROW:
            gemm(
                "N", "T", size, size, depth, one, strip, stride, strip, stride, kept, scatter, size
            )
        else:
            syrk(True, data.by_rows, size, depth, one, strip, stride, kept, scatter, size)
        first, kept = first + rows.height, 1
    work[0] = total


def moments(X, const double[::1] shares, centre, int n_threads):
    """``(mean, S)`` of a float32 or float64 array, whose rows have the weights ``shares`` or None.

    ``S`` is about ``centre``, if that is not None. The result does not depend on ``n_threads``.
    """
    cdef const float[:, :] floats
    cdef const double[:, :] doubles
    cdef Data data
    cdef Py_ssize_t n = X.shape[0], size = X.shape[1]
    data.whole.size, data.centred = size, centre is not None
    data.whole.row_step, data.whole.column_step = X.strides
    data.by_rows = size > NARROW and data.whole.column_step == X.itemsize
    if X.itemsize == sizeof(float):
        floats = X
        data.whole.rows = <const char*>&floats[0, 0]
        data.centring = float_by_rows if data.by_rows else float_by_columns
    else:
        doubles = X
        data.whole.rows = <const char*>&doubles[0, 0]
        data.centring = double_by_rows if data.by_rows else double_by_columns
    data.whole.weights = NULL
    if shares is not None:
        data.whole.weights = &shares[0]
    if centre is None:
        centre = X[0 if shares is None else np.argmax(shares)]
    location, result = np.array(centre, np.float64), np.zeros((size + 1, size))
    cdef double[::1] origin = location
    data.whole.origin = &origin[0]

    cdef Py_ssize_t height = min(n // MIN_PARTS, WORK_PER_PART // (size * (size + 32)))
    height = STRIP * max(height // STRIP, LEAST_WORK_PER_PART // (STRIP * size * (size + 32)), 2)
    cdef double[:, ::1] work = np.empty((n_threads, size * (size + min(n, STRIP) + 3) + 1))
    cdef double[:, ::1] S = result
    cdef double* mean = &S[size, 0]
    cdef double* own
    cdef double total = 0
    cdef Py_ssize_t t, i, j, count, done = 0
    while done < n:
        count = min(n_threads, (n - done + height - 1) // height)
        if count > 1:
            for t in prange(count, nogil=True, num_threads=n_threads):
                sum_part(&data, done + t * height, min(done + (t + 1) * height, n), &work[t, 0])
        else:  # Even a team of one thread takes microseconds to start.
            with nogil:
                sum_part(&data, done, min(done + height, n), &work[0, 0])
        for t in range(count):
            own = &work[t, 1]
            total = merge_means(size, mean, total, own, work[t, 0])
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


def scale_if_ordinary(double[:, ::1] S, const double[::1] mean):
    """Turn ``S`` into correlations, and return the variances.

    It does nothing, and returns None, if a variance is anywhere near where ``unit_scale`` would
    refuse it or take it for rounding. That function's NumPy calls take longer than a tiny fit.
    """
    cdef Py_ssize_t i, j, size = S.shape[0]
    cdef double largest = 0
    for i in range(size):
        largest = max(largest, S[i, i])
    for i in range(size):
        if not max(1e-200, 1e-20 * largest, 1e-12 * mean[i] * mean[i]) < S[i, i] < 1e200:
            return None
    result = np.empty((2, size))
    cdef double[:, ::1] rows = result
    for i in range(size):
        rows[0, i], rows[1, i] = S[i, i], 1 / sqrt(S[i, i])
    for i in range(size):
        for j in range(size):
            S[i, j] *= rows[1, i] * rows[1, j]
    return result[0]
