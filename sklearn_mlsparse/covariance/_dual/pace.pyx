"""The factor of over-relaxation, which follows the rate at which the sweeps' changes fall."""

from libc.math cimport pow, sqrt

cdef double MOST_OMEGA = 1.9  # No rate is below omega - 1, so this limits a bad estimate's harm.


cpdef double better_omega(double omega, double rate) noexcept nogil:
    """Young's best factor for successive over-relaxation, given the ``rate`` that ``omega`` gives.

    It never lowers ``omega``. A rate near ``omega - 1`` says that the best is reached or passed.
    """
    if not pow(omega - 1, 0.75) < rate < 1:
        return omega
    cdef double plain_rate = (rate + omega - 1) ** 2 / (rate * omega * omega)
    return min(2 / (1 + sqrt(max(1 - plain_rate, 0))), MOST_OMEGA)
