from libc.stdint cimport int64_t


cdef extern from "logistic/_design/lines.h" nogil:
    ctypedef struct LineSet:
        const void *values
        const void *indices
        const int64_t *starts
        const int64_t *stops
        int64_t step, stride, count, length
        bint wide_values
        int index_bytes, integer_bytes

    int64_t line_entries(const LineSet *lines, int64_t line)
    bint runs_across(const LineSet *lines)
    int64_t stored_index(const LineSet *lines, int64_t at)
    double stored_value(const LineSet *lines, int64_t at)


cdef class Lines:
    cdef LineSet set
    cdef readonly object values, indices, starts, stops

    cdef everyone(self)
    cpdef int64_t entries(self, const int64_t[::1] which) except -1
    cpdef double cost(self, double entries) noexcept
    cdef int64_t[::1] split(self, const int64_t[::1] which, int64_t entries, int n_parts)
    cdef int parts_with_sums(self, double entries, int n_threads) noexcept


cdef inline int require(bint holds) except -1:
    """The loops in C check no bounds, so their callers check the shapes in every build."""
    if not holds:
        raise IndexError("A kernel was given arrays that do not fit together.")
    return 0


cdef inline int require_below(const int64_t[::1] numbers, int64_t limit) except -1:
    cdef int64_t at
    for at in range(numbers.shape[0]):
        require(0 <= numbers[at] < limit)
    return 0
