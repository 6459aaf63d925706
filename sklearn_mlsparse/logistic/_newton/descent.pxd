from libc.stdint cimport int64_t

from .._design.lines cimport LineSet
from .._problem.optimality cimport Penalty


cdef extern from "logistic/_newton/descent.h" nogil:
    ctypedef struct Quadratic:
        const LineSet *lines
        const int64_t *which
        const int64_t *outputs
        const double *curvature
        const double *probability
        const double *start
        const double *gradient
        const double *ridge
        const double *diagonal
        const double *coupling
        Penalty penalty
        int64_t rank
        bint is_matrix
        double *coef
        double *gains
        double *image
        double *mean
        double *coupled

    double smooth_slope(const Quadratic *q, int64_t v)
    double sweep_quadratic(const Quadratic *q, const int64_t *order, int64_t size)
    void move_quadratic(const Quadratic *q, const double *target, int64_t size)
