"""An order of the variables in which each batch of a local solve is a compact cluster."""

import numpy as np

from libc.stdint cimport int32_t, int64_t


def cluster_order(
    const int64_t[::1] starts,
    const int32_t[::1] neighbours,
    const int32_t[::1] labels,
    Py_ssize_t cluster_size,
):
    """The vertices of a CSR graph, sorted by label.

    Within a label, each run of ``cluster_size`` vertices is grown breadth-first from its first.
    """
    cdef Py_ssize_t size = labels.shape[0]
    cdef const int64_t[::1] by_label = np.argsort(labels, kind="stable").astype(np.int64)
    cdef int32_t[::1] order = np.empty(size, np.int32)
    cdef unsigned char[::1] placed = np.zeros(size, np.uint8)
    cdef Py_ssize_t count = 0, head = 0, old_head = 0, unseen = 0, label_start = 0, found
    cdef int32_t label = -1
    while count < size:
        if labels[by_label[count]] != label:
            label, label_start, old_head = labels[by_label[count]], count, count
        if (count - label_start) % cluster_size == 0:
            head = count
        found = -1
        while found < 0 and head < count:  # Take a neighbour of the current cluster.
            found = unplaced_neighbour(starts, neighbours, labels, placed, order[head])
            head += found < 0
        while found < 0 and old_head < count:  # Failing that, one of an earlier cluster.
            found = unplaced_neighbour(starts, neighbours, labels, placed, order[old_head])
            old_head += found < 0
        while found < 0:  # Failing that, any vertex with this label.
            found = -1 if placed[by_label[unseen]] else by_label[unseen]
            unseen += 1
        order[count], placed[found] = found, True
        count += 1
    return order.base


cdef inline Py_ssize_t unplaced_neighbour(
    const int64_t[::1] starts, const int32_t[::1] neighbours, const int32_t[::1] labels,
    const unsigned char[::1] placed, Py_ssize_t variable,
) noexcept nogil:
    """A neighbour with the same label that is not in the order yet, or -1."""
    cdef Py_ssize_t e
    for e in range(starts[variable], starts[variable + 1]):
        if not placed[neighbours[e]] and labels[neighbours[e]] == labels[variable]:
            return neighbours[e]
    return -1
