from libc.stdint cimport int64_t


cdef class WorkingSet:
    cdef int64_t size, n_unpenalised, n_residuals
    cdef bint eliminates_intercept
    cdef double loss, total_curvature
    cdef double[::1] gradient, means
    cdef const double *residuals

    cdef void evaluate(self, const double *coef) noexcept nogil
    cdef void update_gradient(self) noexcept nogil
    cdef double odds(self) noexcept nogil
    cdef int form_hessian(self, double *matrix, double rows_per_variable) except -1 nogil
    cdef bint fit_unpenalised(self, double *coef) noexcept nogil
    cdef int64_t count_features(self, const double *coef) noexcept nogil
