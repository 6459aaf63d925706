# What every sweep of coordinate descent needs: a random order, and pauses for Ctrl-C.

from libc.stdint cimport int64_t, uint64_t

from .._design.costs cimport BAND, CACHED
from .._design.lines cimport LineSet


cdef extern from "logistic/_problem/shuffle.h" nogil:
    void shuffle(const LineSet *columns, int64_t *order, int64_t size, uint64_t *state)


cdef inline int64_t stretch_of(const LineSet *columns) noexcept nogil:
    """How many columns a sweep may visit between two looks for Ctrl-C."""
    return 1 + BAND * CACHED // columns.length
