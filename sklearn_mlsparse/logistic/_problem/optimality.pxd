from libc.stdint cimport int64_t

from .._design.lines cimport require


cdef extern from "logistic/_problem/penalty.h" nogil:
    ctypedef struct Penalty:
        const double *l1
        const double *l2
        const double *lower
        const double *upper

    bint is_blocked(const Penalty *penalty, int64_t v, double coef, double slope)
    double violation(const Penalty *penalty, int64_t v, double strength, double coef, double slope)
    double penalty_value(const Penalty *penalty, int64_t size, const double *coef)
    double clip_to_bounds(const Penalty *penalty, int64_t v, double coef)
    double duality_gap(const Penalty *penalty, int64_t size, double strength, const double *coef,
                       const double *gradient, double loss, double odds, double *scale)


cpdef double allowed_gap(double objective, double tol) noexcept nogil
cpdef bint certify(double optimality, double gap, double objective, double tol) noexcept nogil


cdef inline const double *entries_of(const double[::1] array, int64_t size) except? NULL:
    """Where an array of ``size`` entries starts, or NULL if it is empty or None."""
    require(array is None or array.shape[0] == size)
    if array is None or size == 0:
        return NULL
    return <const double *> &array[0]


cdef inline Penalty view_of(penalty, int64_t size) except *:
    """A Python ``Penalty`` on ``size`` variables, which must outlive the result."""
    return Penalty(l1=entries_of(penalty.l1, size), l2=entries_of(penalty.l2, size),
                   lower=entries_of(penalty.lower, size), upper=entries_of(penalty.upper, size))
