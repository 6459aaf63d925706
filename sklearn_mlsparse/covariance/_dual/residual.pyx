"""The optimality conditions of a component whose ``S`` and inverse are both held densely."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport fabs
from libc.stdint cimport int32_t

ctypedef fused inverted:
    float
    double


def measure(
    const floating[:, ::1] S,
    const double[::1] roots,
    const floating[:, ::1] penalties,
    const double[::1] deviations,
    precision,
    const inverted[:, ::1] upper,
    const int32_t[::1] order,
    int n_threads,
):
    """``(optimality, excess, linear)`` as in ``Check``, given the fields of an ``Inverse``."""
    cdef const int32_t[::1] rows = precision.rows, columns = precision.columns
    cdef const double[::1] values = precision.values, diagonal = precision.diagonal
    cdef const int32_t[::1] position = np.argsort(order).astype(np.int32)
    cdef const double[::1] ordered_roots = np.take(roots, order)
    cdef Py_ssize_t size = order.shape[0], a, b, e, i, j
    cdef double[:, ::1] sums = np.zeros((size, 2))  # By row, so that threads cannot reorder them.
    cdef bint plain = penalties is None
    cdef double gradient, penalty, as_zero, actual
    cdef double total = 0, excess = 0, norm = 0, linear = 0

    for a in prange(size, nogil=True, num_threads=n_threads, schedule="dynamic", chunksize=16):
        i = order[a]
        for b in range(a + 1, size):  # First as if every entry were zero.
            j = order[b]
            penalty = ordered_roots[a] * ordered_roots[b] if plain else penalties[i, j]
            as_zero = fabs(<double>S[i, j] - upper[a, b]) - penalty
            if as_zero > 0:
                sums[a, 0] += 2 * as_zero / (deviations[i] * deviations[j])
                sums[a, 1] += 2 * as_zero * as_zero * diagonal[i] * diagonal[j]

    for e in range(values.shape[0]):
        i, j = rows[e], columns[e]
        if position[i] > position[j]:
            i, j = j, i
        penalty = roots[i] * roots[j] if plain else penalties[i, j]
        gradient = <double>S[i, j] - upper[position[i], position[j]]
        as_zero, actual = violation(gradient, 0, penalty), violation(gradient, values[e], penalty)
        total += 2 * (actual - as_zero) / (deviations[i] * deviations[j])
        excess += 2 * (actual * actual - as_zero * as_zero) * diagonal[i] * diagonal[j]
        norm += 2 * fabs(values[e]) * deviations[i] * deviations[j]
        linear += 2 * (S[i, j] * values[e] + penalty * fabs(values[e]))

    for a in range(size):
        i = order[a]
        actual = fabs(1.0 - upper[a, a])
        total += sums[a, 0] + actual / (deviations[i] * deviations[i])
        excess += sums[a, 1] + (actual * diagonal[i]) ** 2
        norm += diagonal[i] * deviations[i] * deviations[i]
        linear += diagonal[i]
    return total / norm, excess, linear
