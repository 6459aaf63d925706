"""Passes over lists of pairs, each linear in their number: sorting, unfolding and connecting.

SciPy does all three, but on a small problem its conversions cost more than the solve, and on a
large one they copy the pairs several times.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t


def sum_pairs(
    const int32_t[::1] rows, const int32_t[::1] columns, const double[::1] values, Py_ssize_t size
):
    """Each pair once, as ``row < column``, sorted by column and then row, with its values' sum.

    Pairs whose sum is zero are left out.
    """
    cdef Py_ssize_t e, at, low, high, kept = 0, count = rows.shape[0]
    cdef int64_t[:, ::1] ends = np.zeros((2, size + 1), np.int64)
    cdef int64_t[::1] by_row = np.empty(count, np.int64)
    result = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
    cdef int32_t[::1] new_rows = result[0], new_columns = result[1]
    cdef double[::1] sums = result[2]
    with nogil:  # Two counting sorts, the second of which keeps the order of the first.
        for e in range(count):
            ends[0, min(rows[e], columns[e]) + 1] += 1
            ends[1, max(rows[e], columns[e]) + 1] += 1
        for at in range(size):
            ends[0, at + 1] += ends[0, at]
            ends[1, at + 1] += ends[1, at]
        for e in range(count):
            low = min(rows[e], columns[e])
            by_row[ends[0, low]] = e
            ends[0, low] += 1
        for at in range(count):
            e = by_row[at]
            low, high = min(rows[e], columns[e]), max(rows[e], columns[e])
            new_rows[ends[1, high]], new_columns[ends[1, high]] = low, high
            sums[ends[1, high]] = values[e]
            ends[1, high] += 1
        for e in range(count):
            if e + 1 < count and new_rows[e] == new_rows[e + 1] and (
                new_columns[e] == new_columns[e + 1]
            ):
                sums[e + 1] += sums[e]
            elif sums[e] != 0:
                new_rows[kept], new_columns[kept], sums[kept] = new_rows[e], new_columns[e], sums[e]
                kept += 1
    return result if kept == count else tuple([array[:kept].copy() for array in result])


def are_summed(const int32_t[::1] rows, const int32_t[::1] columns, const double[::1] values):
    """Whether :func:`sum_pairs` would return these pairs as they are."""
    cdef int64_t key, last = -1
    cdef Py_ssize_t e
    for e in range(rows.shape[0]):
        key = (<int64_t>columns[e] << 32) + rows[e]
        if key <= last or rows[e] >= columns[e] or values[e] == 0:
            return False
        last = key
    return True


def unfold(
    const int32_t[::1] rows,
    const int32_t[::1] columns,
    const double[::1] values,
    const double[::1] diagonal,
):
    """The CSR arrays ``(values, index, starts)`` of a symmetric matrix, given one triangle.

    Their indices are sorted if the pairs are in the order of :func:`sum_pairs`.
    """
    cdef Py_ssize_t e, i, j, size = diagonal.shape[0], count = size + 2 * rows.shape[0]
    result = np.empty(count), np.empty(count, np.int32), np.zeros(size + 1, np.int64)
    cdef double[::1] entries = result[0]
    cdef int32_t[::1] index = result[1]
    cdef int64_t[::1] starts = result[2]
    cdef int64_t[:, ::1] cursors = np.zeros((2, size), np.int64)  # Left and right of the diagonal.
    with nogil:
        for e in range(rows.shape[0]):
            cursors[0, columns[e]] += 1
            cursors[1, rows[e]] += 1
        for i in range(size):
            e = starts[i] + cursors[0, i]
            index[e], entries[e], starts[i + 1] = i, diagonal[i], e + 1 + cursors[1, i]
            cursors[0, i], cursors[1, i] = starts[i], e + 1
        for e in range(rows.shape[0]):
            i, j = rows[e], columns[e]
            index[cursors[0, j]], index[cursors[1, i]] = i, j
            entries[cursors[0, j]] = entries[cursors[1, i]] = values[e]
            cursors[0, j] += 1
            cursors[1, i] += 1
    return result


cdef inline int32_t find_root(int32_t* parents, int32_t vertex) noexcept nogil:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


def component_roots(const int32_t[::1] rows, const int32_t[::1] columns, Py_ssize_t size):
    """For each vertex of the graph with these edges, the lowest vertex that it is connected to."""
    result = np.arange(size, dtype=np.int32)
    cdef int32_t[::1] parents = result
    cdef Py_ssize_t e, i, j
    with nogil:
        for e in range(rows.shape[0]):  # Union and find. A vertex's parent is never above it.
            i, j = find_root(&parents[0], rows[e]), find_root(&parents[0], columns[e])
            parents[max(i, j)] = min(i, j)
        for e in range(size):
            parents[e] = parents[parents[e]]
    return result
