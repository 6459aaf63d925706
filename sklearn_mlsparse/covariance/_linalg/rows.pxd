"""Growable sparse rows and lists of entries, for use without the GIL."""

from libc.stdint cimport int32_t
from libc.stdlib cimport free, realloc


ctypedef struct Row:
    int32_t* index
    double* value
    Py_ssize_t size
    Py_ssize_t capacity


cdef inline bint resize(void* pointer_address, size_t size) noexcept nogil:
    """Reallocate the pointer at ``pointer_address``. On failure it keeps its old block."""
    cdef void** pointer = <void**>pointer_address
    cdef void* block = realloc(pointer[0], size + 1)
    if block != NULL:
        pointer[0] = block
    return block != NULL


cdef inline bint reserve(Row* row, Py_ssize_t size) noexcept nogil:
    """Make room for ``size`` entries. False if memory ran out."""
    if size <= row.capacity:
        return True
    size += size // 2 + 2
    if not (resize(&row.index, size * sizeof(int32_t))
            and resize(&row.value, size * sizeof(double))):
        return False
    row.capacity = size
    return True


cdef inline bint append(Row* row, Py_ssize_t index, double value) noexcept nogil:
    if not reserve(row, row.size + 1):
        return False
    row.index[row.size] = <int32_t>index
    row.value[row.size] = value
    row.size += 1
    return True


cdef inline void release(Row* row) noexcept nogil:
    free(row.index)
    free(row.value)
    row.index, row.value, row.size, row.capacity = NULL, NULL, 0, 0


cdef class Rows:
    cdef Row* rows
    cdef readonly Py_ssize_t n_rows
