# What every sweep of coordinate descent needs: a random order, and pauses for Ctrl-C.

from libc.stdint cimport int64_t, uint64_t

from .._design.costs cimport ELEMENT, PAUSE_WORK
from .._design.lines cimport LineSet, line_entries, require


cdef extern from "logistic/_problem/shuffle.h" nogil:
    void shuffle(const LineSet *columns, int64_t *order, int64_t size, uint64_t *state)


cdef inline int64_t next_pause(const LineSet *columns, const int64_t *which, const int64_t *order,
                               int64_t size, int64_t at) noexcept nogil:
    """The place in ``order`` where a sweep that has reached ``at`` should next look for Ctrl-C."""
    cdef int64_t work = 0
    while at < size and work < PAUSE_WORK:
        work += ELEMENT * line_entries(columns, which[order[at]])
        at += 1
    return at


cdef inline int require_below(const int64_t[::1] numbers, int64_t limit) except -1:
    cdef int64_t at
    for at in range(numbers.shape[0]):
        require(0 <= numbers[at] < limit)
    return 0
