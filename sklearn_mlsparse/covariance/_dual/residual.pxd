from libc.math cimport copysign, fabs


cdef inline double violation(double gradient, double value, double penalty) noexcept nogil:
    """The magnitude of one entry of the minimum-norm subgradient."""
    if value == 0:
        return max(fabs(gradient) - penalty, 0)
    return fabs(gradient + copysign(penalty, value))
