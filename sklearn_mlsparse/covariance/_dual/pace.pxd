ctypedef struct Pace:
    double omega  # The factor of over-relaxation,
    double most  # and the most that it may become.
    double last  # The change in the last sweep,
    double least  # and the least so far.
    int n_sweeps
    int n_idle  # Sweeps since the least change.


cdef Pace start_pace(double omega, double most) noexcept nogil
cdef bint adapt(Pace* pace, double change) noexcept nogil
