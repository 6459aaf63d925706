"""Weighted sums of the differences between X's rows and an ``origin``, and of their squares.

Each kernel adds to ``first`` and ``second``, which have an entry for each column. In NumPy::

    first += shares @ (X - origin)
    second += shares @ (X - origin) ** 2
"""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

import numpy as np

ctypedef fused index_t:
    int32_t
    int64_t


def add_dense_moments(
    const floating[:, :] X,
    const double[::1] shares,
    const double[::1] origin,
    double[::1] first,
    double[::1] second,
    bint by_rows,
):
    """Read ``X`` row by row, or column by column."""
    cdef Py_ssize_t i, j
    cdef double share, difference, total, squares
    with nogil:
        if by_rows:
            for i in range(X.shape[0]):
                share = shares[i]
                if share > 0:
                    for j in range(X.shape[1]):
                        difference = X[i, j] - origin[j]
                        first[j] += share * difference
                        second[j] += share * difference * difference
        else:
            for j in range(X.shape[1]):
                total = squares = 0
                for i in range(X.shape[0]):
                    difference = X[i, j] - origin[j]
                    total += shares[i] * difference
                    squares += shares[i] * difference * difference
                first[j] += total
                second[j] += squares


def add_sparse_moments(
    const floating[::1] data,
    const index_t[::1] indices,
    const int64_t[::1] indptr,
    const double[::1] shares,
    const double[::1] origin,
    double[::1] first,
    double[::1] second,
    double[::1] nonzero_share,
    int64_t[::1] nonzero_count,
    bint by_rows,
):
    """Read the non-zeros of a CSR matrix, or a CSC one. Repeated entries are summed first.

    The last two arrays get the total share and the number of the rows with weight that have a
    non-zero, in each column whose origin is not zero.
    """
    cdef double[::1] summed = np.zeros(len(origin) if by_rows else len(shares))
    cdef Py_ssize_t line, i, j
    cdef int64_t at
    cdef double value, difference
    with nogil:
        for line in range(indptr.shape[0] - 1):
            for at in range(indptr[line], indptr[line + 1]):
                summed[indices[at]] += data[at]
            for at in range(indptr[line], indptr[line + 1]):
                value = summed[indices[at]]
                summed[indices[at]] = 0
                i = line if by_rows else indices[at]
                j = indices[at] if by_rows else line
                if value != 0 and shares[i] > 0:
                    difference = value - origin[j]
                    first[j] += shares[i] * difference
                    second[j] += shares[i] * difference * difference
                    if origin[j] != 0:
                        nonzero_share[j] += shares[i]
                        nonzero_count[j] += 1
