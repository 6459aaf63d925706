"""What the compiled loop asks of a loss on a set of variables."""


cdef class WorkingSet:
    """The base of the losses. A subclass sets the sizes, and overrides every method.

    There are ``size`` variables. ``loss``, ``gradient`` and ``residuals`` (by output and sample)
    are those of the last model evaluated.

    If it ``eliminates_intercept``, the last variable is a free intercept that is minimised out of
    the Hessian. ``total_curvature`` is then that variable's curvature, and ``means`` are the means
    of the columns under the samples' curvatures. Otherwise ``means`` are zero.
    """

    cdef void evaluate(self, const double *coef) noexcept nogil:
        """Go to a model."""

    cdef void update_gradient(self) noexcept nogil:
        """Set all of ``gradient`` from the residuals."""

    cdef double odds(self) noexcept nogil:
        """The weighted sum of the samples' odds of being wrong."""

    cdef int form_hessian(self, double *matrix, double rows_per_variable) except -1 nogil:
        """Write the Hessian, which may be from a sample of so many rows for each variable."""

    cdef bint fit_unpenalised(self, double *coef) noexcept nogil:
        """Newton's method on the unpenalised variables alone, until their gradient is zero but for
        rounding, as a dual point needs. Returns whether it is. ``gradient`` is not updated."""

    cdef int64_t count_features(self, const double *coef) noexcept nogil:
        """How many features have a coefficient."""
