# What every sweep of coordinate descent needs: a random order, and pauses for Ctrl-C.

from libc.stdint cimport int64_t, uint64_t

from .._design.lines cimport LineSet, line_entries, require


cdef extern from "logistic/_problem/shuffle.h" nogil:
    void shuffle(const LineSet *columns, int64_t *order, int64_t size, uint64_t *state)


cdef enum:
    # Entries of a matrix that are read between two looks for Ctrl-C, each of which takes the GIL.
    ENTRIES_PER_SIGNAL_CHECK = 30000000


cdef inline int64_t next_pause(const LineSet *columns, const int64_t *which, const int64_t *order,
                               int64_t size, int64_t at) noexcept nogil:
    """The place in ``order`` where a sweep that has reached ``at`` should next look for Ctrl-C."""
    cdef int64_t entries = 0
    while at < size and entries < ENTRIES_PER_SIGNAL_CHECK:
        entries += line_entries(columns, which[order[at]])
        at += 1
    return at


cdef inline int require_below(const int64_t[::1] numbers, int64_t limit) except -1:
    cdef int64_t at
    for at in range(numbers.shape[0]):
        require(0 <= numbers[at] < limit)
    return 0
