from libc.stdint cimport int64_t

from .._design.lines cimport LineSet
from .._newton.sparse_gram cimport SparseGram


cdef extern from "logistic/_compiled/samples.h" nogil:
    ctypedef struct Samples:
        const LineSet *columns
        const int64_t *which
        int64_t size
        const double *sign
        const double *weight
        const double *offset
        double *score
        double *loss
        double *residual
        double *curvature


cdef class WorkingSet:
    cdef Samples samples
    cdef int64_t size, n_samples, entries
    cdef int n_threads
    cdef bint free_intercept
    cdef double loss, total_curvature
    cdef double[::1] gradient, means, origin
    cdef double[::1] support_coef, wanted_gradient, spread, row_weights
    cdef int64_t[::1] support_which, wanted_which, rows
    cdef double[:, ::1] partial_sums, scratch
    cdef SparseGram sparse_gram
    cdef const double[:, ::1] unpenalised_columns
    cdef const double[::1] unpenalised_origins
    cdef const int64_t[::1] unpenalised
    cdef double[:, ::1] small_system
    cdef object arrays

    cdef double run_pass(self, const Samples *samples, const void *model, const double *vector,
                         double *out) noexcept nogil
    cdef double share_columns(self, const Samples *samples, const void *model, const double *vector,
                              double *out) noexcept nogil
    cdef void evaluate(self, const double *coef, const unsigned char *wanted) noexcept nogil
    cdef void update_gradient(self) noexcept nogil
    cdef double odds(self) noexcept nogil
    cdef int form_hessian(self, double *matrix, double rows_per_variable) except -1 nogil
    cdef double find_means(self, const double *weights) noexcept nogil
    cdef bint fit_unpenalised(self, double *coef) noexcept nogil
