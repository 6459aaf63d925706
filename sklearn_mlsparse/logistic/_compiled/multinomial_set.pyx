"""The multinomial loss on a small set of variables, through a dense copy of their columns."""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from ..._include.blas cimport axpy, dot, solve_definite, syrk
from .._design.costs cimport BAND
from .._design.lines cimport require
from .._problem.softmax cimport evaluate_softmax
from .._problem.sweeps cimport require_below
from .working_set cimport WorkingSet


cdef class MultinomialSet(WorkingSet):
    """Variables ``bounds[k]`` to ``bounds[k + 1] - 1`` belong to class ``k``, and variable ``v``
    has the column ``columns[slots[v]]``. If the set ``has_intercept``, that is the last column.

    Free intercepts end each class's variables, and no other variable may be unpenalised.
    """

    cdef const double[:, ::1] columns, offset
    cdef const int64_t[::1] slots, bounds, classes
    cdef const double[::1] sample_weight
    cdef double[:, ::1] scores, probability, residual, curvature, band, small_system
    cdef double[::1] sample_losses
    cdef unsigned char[::1] is_used
    cdef int n_classes, n_samples
    cdef int64_t n_features

    def __init__(self, *, const double[:, ::1] columns not None, const int64_t[::1] slots not None,
                 const int64_t[::1] bounds not None, bint has_intercept, bint free_intercept,
                 const int64_t[::1] classes not None, const double[::1] sample_weight not None,
                 const double[:, ::1] offset):
        cdef int n_classes = bounds.shape[0] - 1, n_samples = columns.shape[1]
        require_below(slots, columns.shape[0])
        require_below(classes, n_classes)
        require(bounds[0] == 0 and bounds[n_classes] == slots.shape[0])
        require((np.diff(bounds) >= free_intercept).all())
        require(classes.shape[0] == sample_weight.shape[0] == n_samples)
        require(offset is None or (offset.shape[0] == n_classes and offset.shape[1] == n_samples))
        self.columns, self.slots, self.bounds, self.offset = columns, slots, bounds, offset
        self.classes, self.sample_weight = classes, sample_weight
        self.n_classes, self.n_samples = n_classes, n_samples
        self.size, self.n_unpenalised = slots.shape[0], free_intercept * n_classes
        self.n_features = columns.shape[0] - has_intercept
        by_class = np.empty((4, n_classes, n_samples))
        self.scores, self.probability, self.residual, self.curvature = by_class
        self.n_residuals, self.residuals = self.residual.size, &self.residual[0, 0]
        self.gradient, self.means = np.zeros((2, self.size))
        self.sample_losses, self.is_used = np.empty(n_samples), np.empty(len(columns), np.uint8)
        self.band = np.empty((self.size, BAND))
        self.small_system = np.empty((n_classes + 1, n_classes))

    cdef inline double *column(self, int64_t v) noexcept nogil:
        return <double *> &self.columns[self.slots[v], 0]

    cdef void evaluate(self, const double *coef) noexcept nogil:
        cdef int k
        cdef int64_t v
        if self.offset is None:
            self.scores[:, :] = 0
        else:
            self.scores[:, :] = self.offset
        for k in range(self.n_classes):
            for v in range(self.bounds[k], self.bounds[k + 1]):
                if coef[v] != 0:
                    axpy(self.n_samples, coef[v], self.column(v), &self.scores[k, 0])
        self.evaluate_scores()
        self.update_gradient()

    cdef void evaluate_scores(self) noexcept nogil:
        cdef int64_t top = 0
        while top < self.n_samples:
            evaluate_softmax(&self.scores[0, 0], &self.classes[0], &self.sample_weight[0],
                             self.n_classes, self.n_samples, top,
                             min(<int64_t> BAND, self.n_samples - top),
                             &self.sample_losses[0], &self.probability[0, 0], &self.residual[0, 0],
                             &self.curvature[0, 0])
            top += BAND
        self.loss = exact_sum(&self.sample_losses[0], self.n_samples)

    cdef void update_gradient(self) noexcept nogil:
        cdef int k
        cdef int64_t v
        for k in range(self.n_classes):
            for v in range(self.bounds[k], self.bounds[k + 1]):
                self.gradient[v] = dot(self.n_samples, self.column(v), &self.residual[k, 0])

    cdef double odds(self) noexcept nogil:
        cdef int64_t i, own
        cdef double total = 0
        for i in range(self.n_samples):
            own = self.classes[i]
            total -= self.residual[own, i] / (self.probability[own, i] + DBL_MIN)
        return total

    cdef int64_t count_features(self, const double *coef) noexcept nogil:
        cdef int64_t v, count = 0
        self.is_used[:] = 0
        for v in range(self.size):
            if coef[v] != 0 and self.slots[v] < self.n_features and not self.is_used[self.slots[v]]:
                self.is_used[self.slots[v]], count = True, count + 1
        return count

    cdef int form_hessian(self, double *matrix, double rows_per_variable) except -1 nogil:
        """From all the rows. A class's own block is summed apart, from its curvature: as the
        difference of two products it would lose the digits of the confident samples."""
        cdef int k
        cdef int64_t a, b
        memset(matrix, 0, self.size * self.size * sizeof(double))
        self.add_products(matrix, 0, self.n_classes)
        for k in range(self.n_classes):
            for a in range(self.bounds[k], self.bounds[k + 1]):
                for b in range(self.bounds[k], a + 1):
                    matrix[a * self.size + b] = 0
            self.add_products(matrix, k, k + 1)
        for a in range(self.size):
            for b in range(a):
                matrix[b * self.size + a] = matrix[a * self.size + b]
        return 0

    cdef void add_products(self, double *matrix, int first, int last) noexcept nogil:
        """Add to the lower triangle, in the variables of classes ``first`` to ``last - 1``. For one
        class the term is the Hessian. For several it is what the Hessian is between two of them."""
        cdef double[BAND] roots
        cdef const double *x
        cdef int64_t i, v, top = 0, start = self.bounds[first]
        cdef int k, height, count = <int> (self.bounds[last] - start)
        cdef bint within = last == first + 1
        cdef double sign = 1 if within else -1, one = 1
        while count and top < self.n_samples:
            height = <int> min(<int64_t> BAND, self.n_samples - top)
            for k in range(first, last):
                for i in range(height):
                    roots[i] = (sqrt(self.curvature[k, top + i]) if within else
                                sqrt(self.sample_weight[top + i]) * self.probability[k, top + i])
                for v in range(self.bounds[k], self.bounds[k + 1]):
                    x = self.column(v) + top
                    for i in range(height):
                        self.band[v, i] = x[i] * roots[i]
            # block += sign * np.tril(band @ band.T)
            syrk(False, False, count, height, sign, &self.band[start, 0], BAND, one,
                 matrix + start * (self.size + 1), self.size)
            top += height

    cdef bint fit_unpenalised(self, double *coef) noexcept nogil:
        cdef int k, _
        cdef int64_t i
        cdef double *step = &self.small_system[self.n_classes, 0]
        for _ in range(8):  # From near the optimum, two or three steps reach rounding.
            if self.n_unpenalised == 0 or self.intercepts_are_stationary(step):
                return True
            self.form_intercept_hessian()
            if not solve_definite(self.n_classes, &self.small_system[0, 0], step):
                break
            for k in range(self.n_classes):
                coef[self.bounds[k + 1] - 1] -= step[k]
                for i in range(self.n_samples):
                    self.scores[k, i] -= step[k]
            self.evaluate_scores()
        return False

    cdef bint intercepts_are_stationary(self, double *gradient) noexcept nogil:
        """Set the intercepts' ``gradient``, and return whether it is zero but for rounding."""
        cdef int64_t k, i
        cdef double size
        cdef bint stationary = True
        for k in range(self.n_classes):
            gradient[k], size = exact_sum(&self.residual[k, 0], self.n_samples), 0
            for i in range(self.n_samples):
                size += fabs(self.residual[k, i]) + self.curvature[k, i] * fabs(self.scores[k, i])
            stationary &= fabs(gradient[k]) <= 8 * DBL_EPSILON * size
        return stationary

    cdef void form_intercept_hessian(self) noexcept nogil:
        """Its upper triangle, damped to cover the shift that all the classes share."""
        cdef int64_t k, other, i
        cdef double total
        for k in range(self.n_classes):
            self.small_system[k, k] = (1 + 1e-10) * exact_sum(&self.curvature[k, 0], self.n_samples)
            for other in range(k + 1, self.n_classes):
                total = 0
                for i in range(self.n_samples):
                    total -= (self.sample_weight[i] * self.probability[k, i]
                              * self.probability[other, i])
                self.small_system[k, other] = total


cdef double exact_sum(const double *terms, int64_t count) noexcept nogil:
    """Kahan's sum, whose error does not grow with the count."""
    cdef double term, later, total = 0, lost = 0
    cdef int64_t i
    for i in range(count):
        term = terms[i] + lost
        later = total + term
        lost, total = term - (later - total), later
    return total
