"""A sparse matrix whose rows can grow one at a time, from different threads."""

import numpy as np

from libc.stdint cimport int32_t
from libc.stdlib cimport calloc, free


cdef class Rows:
    """``n_rows`` empty rows. The entries of a row are in no particular order."""

    def __cinit__(self, Py_ssize_t n_rows):
        self.rows = <Row*>calloc(n_rows + 1, sizeof(Row))
        if self.rows == NULL:
            raise MemoryError("Out of memory for the rows of a sparse matrix.")
        self.n_rows = n_rows

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.n_rows):
            release(&self.rows[i])
        free(self.rows)

    def extend(self, const int32_t[::1] rows, const int32_t[::1] columns, const double[::1] values):
        """Append the non-zero ``values``, whose places must be empty."""
        cdef Py_ssize_t e
        for e in range(rows.shape[0]):
            if values[e] != 0 and not append(&self.rows[rows[e]], columns[e], values[e]):
                raise MemoryError("Out of memory for the rows of a sparse matrix.")

    def clear(self, Py_ssize_t start, Py_ssize_t stop, const int32_t[::1] others):
        """Empty rows ``start:stop``, and those columns of the rows in ``others``."""
        cdef Py_ssize_t i, k, kept
        cdef Row* row
        for i in range(start, stop):
            self.rows[i].size = 0
        for i in range(others.shape[0]):
            row, kept = &self.rows[others[i]], 0
            for k in range(row.size):
                row.index[kept], row.value[kept] = row.index[k], row.value[k]
                kept += not start <= row.index[k] < stop
            row.size = kept

    def scale(self, const double[::1] factor):
        """Multiply entry ``(i, j)`` by ``factor[i] * factor[j]``."""
        cdef Py_ssize_t i, k
        for i in range(self.n_rows):
            for k in range(self.rows[i].size):
                self.rows[i].value[k] *= factor[i] * factor[self.rows[i].index[k]]

    def count(self):
        """The number of entries."""
        cdef Py_ssize_t i, total = 0
        for i in range(self.n_rows):
            total += self.rows[i].size
        return total

    def entries(self, Py_ssize_t start=0, Py_ssize_t stop=-1):
        """``(rows, columns, values)`` of rows ``start:stop``, row by row; by default, of all."""
        cdef Py_ssize_t i, k, e = 0
        if stop < 0:
            stop = self.n_rows
        for i in range(start, stop):
            e += self.rows[i].size
        cdef int32_t[::1] rows = np.empty(e, np.int32), columns = np.empty(e, np.int32)
        cdef double[::1] values = np.empty(e)
        e = 0
        for i in range(start, stop):
            for k in range(self.rows[i].size):
                rows[e], columns[e], values[e] = i, self.rows[i].index[k], self.rows[i].value[k]
                e += 1
        return rows.base, columns.base, values.base
