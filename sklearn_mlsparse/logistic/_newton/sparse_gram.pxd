from libc.stdint cimport int32_t, int64_t


cdef class SparseGram:
    cdef int64_t size
    cdef int n_threads
    cdef const int64_t[::1] column_starts, row_starts
    cdef int32_t[::1] column_rows, row_variables
    cdef double[::1] column_values, row_values
    cdef double[:, ::1] sums

    cdef double relative_cost(self, int64_t i) noexcept nogil
    cdef const double *row(self, int64_t a, const double *weights, int thread) noexcept nogil
    cdef int fill(self, void *gram, bint float64, const double *weights) except -1 nogil
