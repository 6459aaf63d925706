from libc.stdint cimport int32_t, int64_t


cdef class SparseGram:
    cdef int64_t size
    cdef int n_threads
    cdef const int64_t[::1] column_starts, row_starts
    cdef int32_t[::1] column_rows, row_variables
    cdef double[::1] column_values, row_values

    cdef double relative_cost(self, int64_t i) noexcept nogil
    cdef void fill_row(self, int64_t a, const double *weights, double *sums) noexcept nogil
    cdef int fill(self, double *gram, const double *weights) except -1 nogil
