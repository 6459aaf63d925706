"""The weighted Gram matrix of sparse columns, from the pairs of entries that share a row."""

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import team_for

from cython.parallel cimport prange
from libc.string cimport memset

from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._design.costs cimport ELEMENT, parts_for
from .._design.lines cimport Lines, require, stored_index, stored_value
from .gram cimport mirror_lower


cdef extern from "compiler.h" nogil:
    void PREFETCH(const void *address)


def count_pairs(int64_t entries, int64_t n_samples):
    """About how many products a Gram matrix takes, for rows as uneven as those of text."""
    return <double> entries * entries / n_samples


cdef copy_columns(Lines columns, const int64_t[::1] which, const double[::1] origin):
    """``columns[which] - origin[:, None]``, as the values, rows and starts of a CSC matrix."""
    cdef int64_t a, at, first, line, n_samples = columns.set.length
    full = (np.asarray(which) < 0) | (np.asarray(origin) != 0)
    lengths = np.where(full, n_samples, columns.stops[which] - columns.starts[which])
    cdef int64_t[::1] starts = np.append(0, lengths.cumsum(dtype=np.int64))
    cdef double[::1] values = np.empty(lengths.sum())
    cdef int32_t[::1] rows = np.empty(lengths.sum(), dtype=np.int32)
    with nogil:
        for a in range(which.shape[0]):
            line, first = which[a], starts[a]
            if line >= 0 and origin[a] == 0:
                first -= columns.set.starts[line]
                for at in range(columns.set.starts[line], columns.set.stops[line]):
                    rows[first + at] = <int32_t> stored_index(&columns.set, at)
                    values[first + at] = stored_value(&columns.set, at)
                continue
            for at in range(n_samples):
                rows[first + at], values[first + at] = <int32_t> at, (line < 0) - origin[a]
            if line >= 0:
                for at in range(columns.set.starts[line], columns.set.stops[line]):
                    values[first + stored_index(&columns.set, at)] += stored_value(&columns.set, at)
    return np.asarray(values), np.asarray(rows), np.asarray(starts)


cdef class SparseGram:
    """Holds ``B = columns[which] - origin[:, None]`` by columns and by rows, for any weights.

    A column whose origin is not zero is held in full.
    """

    def __init__(self, Lines columns, const int64_t[::1] which, const double[::1] origin,
                 int n_threads):
        columns.entries(which)
        require(columns.indices is not None and columns.set.length < 2**31)
        require(len(origin) == len(which))
        self.size = which.shape[0]
        by_columns = copy_columns(columns, which, origin)
        self.column_values, self.column_rows, self.column_starts = by_columns
        by_rows = sp.csc_array(by_columns, shape=(columns.set.length, self.size)).tocsr()
        self.row_values, self.row_starts = by_rows.data, by_rows.indptr.astype(np.int64)
        self.row_variables = by_rows.indices.astype(np.int32, copy=False)
        self.n_threads = team_for(parts_for(ELEMENT * by_rows.nnz, n_threads))

    def gram(self, const double[::1] weights):
        """``(B * weights) @ B.T``"""
        require(weights.shape[0] == self.row_starts.shape[0] - 1)
        cdef double[:, ::1] gram = np.empty((self.size, self.size))
        with nogil:
            self.fill(&gram[0, 0], &weights[0])
        return gram.base

    cdef double relative_cost(self, int64_t i) noexcept nogil:
        """The pairs in row ``i`` over those in a row of the mean length, and at least 1."""
        cdef double mean = <double> self.row_values.shape[0] / (self.row_starts.shape[0] - 1)
        cdef double length = max((self.row_starts[i + 1] - self.row_starts[i]) / (mean + 1), 1)
        return length * length

    cdef void fill_row(self, int64_t a, const double *weights, double *sums) noexcept nogil:
        """Write entries 0 to ``a`` of the matrix's row ``a``."""
        cdef const int32_t *variables = &self.row_variables[0]
        cdef const double *values = &self.row_values[0]
        cdef int64_t i, at, other, stop = self.column_starts[a + 1]
        cdef double factor
        memset(sums, 0, (a + 1) * sizeof(double))
        for at in range(self.column_starts[a], stop):
            if at + 4 < stop:  # The rows are short and far apart, so each would wait for memory.
                other = self.row_starts[self.column_rows[at + 4]]
                for i in range(4):
                    PREFETCH(values + other + 8 * i)
                    PREFETCH(variables + other + 8 * i)
            i = self.column_rows[at]
            factor, other = self.column_values[at] * weights[i], self.row_starts[i]
            if factor == 0:
                continue
            while variables[other] < a:  # The row is sorted, and holds a itself.
                sums[variables[other]] += factor * values[other]
                other += 1
            sums[a] += factor * values[other]

    cdef int fill(self, double *gram, const double *weights) except -1 nogil:
        cdef int64_t a
        cdef Watch watch = Watch(0, False)
        for a in prange(self.size, num_threads=self.n_threads, schedule="dynamic"):
            if not is_interrupted(&watch):
                self.fill_row(a, weights, gram + a * self.size)
        mirror_lower(gram, self.size)
        return raise_if_interrupted(&watch)
