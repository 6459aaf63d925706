from libc.stdint cimport int64_t

from .._design.lines cimport LineSet
from .._newton.sparse_gram cimport SparseGram


cdef extern from "logistic/_compiled/working_set.h" nogil:
    ctypedef struct Samples:
        const LineSet *columns
        const int64_t *which
        const int64_t *bounds
        const int64_t *classes
        int64_t n_outputs
        const double *weight
        const double *offset
        double *score
        double *loss
        double *probability
        double *residual
        double *curvature


cdef class WorkingSet:
    cdef Samples samples
    cdef int64_t size, n_samples, n_unpenalised
    cdef int n_parts, n_threads
    cdef bint eliminates_intercept
    cdef double loss, total_curvature
    cdef double[::1] gradient, means, origin, row_weights
    cdef double[:, ::1] partial_sums, scratch, small_system
    cdef int64_t[::1] rows
    cdef const int64_t[::1] unpenalised
    cdef const double[:, ::1] unpenalised_columns
    cdef const double[::1] unpenalised_origins
    cdef SparseGram sparse_gram
    cdef object arrays, full_hessian

    cdef double one_pass(self, const double *coef, const double *vector, double *out) noexcept nogil
    cdef double odds(self) noexcept nogil
    cdef int form_hessian(self, double *matrix, double rows_per_variable) except -1 nogil
    cdef double find_means(self, const double *weights) noexcept nogil
    cdef bint fit_unpenalised(self, double *coef) noexcept nogil
