cpdef double better_omega(double omega, double rate) noexcept nogil
