ctypedef struct Watch:
    # Starts as Watch(0, False). The threads of a team share one.
    double due  # When the calling thread next takes the GIL.
    bint tripped


cdef bint is_interrupted(Watch* watch) noexcept nogil


cdef inline int raise_if_interrupted(const Watch* watch) except -1 nogil:
    """Pass on the exception that is pending if the watch has tripped."""
    return -1 if watch.tripped else 0
