"""The factor of over-relaxation, which follows the rate at which the sweeps' changes fall."""

from libc.math cimport INFINITY, pow, sqrt

cdef double MOST_OMEGA = 1.9  # No rate is below omega - 1, so this limits a bad estimate's harm.
cdef double RETREAT = 0.2  # Taken off at a stall. More would give up the gain.


cpdef double better_omega(double omega, double rate) noexcept nogil:
    """Young's best factor for successive over-relaxation, given the ``rate`` that ``omega`` gives.

    It never lowers ``omega``. A rate near ``omega - 1`` says that the best is reached or passed.
    """
    if not pow(omega - 1, 0.75) < rate < 1:
        return omega
    cdef double plain_rate = (rate + omega - 1) ** 2 / (rate * omega * omega)
    return min(2 / (1 + sqrt(max(1 - plain_rate, 0))), MOST_OMEGA)


cdef Pace start_pace(double omega, double most) noexcept nogil:
    return Pace(omega, most, INFINITY, INFINITY, 0, 0)


cdef bint adapt(Pace* pace, double change) noexcept nogil:
    """Take note of a sweep's change. Returns whether the sweeps have stalled.

    ``omega`` falls for good at a stall. The higher it is, the longer the changes may grow before
    they fall.
    """
    cdef double omega = pace.omega, rate = change / pace.last
    pace.last, pace.n_sweeps = change, pace.n_sweeps + 1
    pace.n_idle = 0 if change < pace.least else pace.n_idle + 1
    pace.least = min(pace.least, change)
    if pace.n_idle >= max(2, 1.5 / (2 - omega)):
        pace.omega = pace.most = max(omega - RETREAT, 1)
        pace.least, pace.n_idle = change, 0
        return True
    if pace.n_sweeps > 2:
        pace.omega = min(better_omega(omega, rate), pace.most)
    return False


cdef class OverRelaxation:
    """A ``Pace`` for Python."""

    cdef Pace pace

    def __init__(self, double omega, double most):
        self.pace = start_pace(omega, most)

    @property
    def omega(self):
        return self.pace.omega

    def adapt(self, double change):
        return adapt(&self.pace, change)
