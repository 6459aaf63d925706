from libc.stdint cimport int64_t

from ..._include.active_set cimport Face
from .._problem.optimality cimport Penalty


cdef class GramLasso:
    cdef readonly double[:, ::1] matrix
    cdef readonly double[::1] coef, slope
    cdef double[::1] sign, moved, step, urgency
    cdef double[:, ::1] factor
    cdef Py_ssize_t[::1] variables
    cdef double[::1] l1
    cdef object arrays
    cdef Penalty penalty
    cdef Face face
    cdef int64_t size, work

    cdef bint factorise(self) noexcept nogil
    cdef void subtract_product(self, const double *step) noexcept nogil
    cdef void update_slopes(self) noexcept nogil
    cdef int64_t most_urgent(self) noexcept nogil
    cdef int solve(self, double strength, double tolerance) except -1 nogil
    cdef int spend(self, int64_t work) except -1 nogil
