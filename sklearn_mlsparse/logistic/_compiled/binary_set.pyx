"""The two-class loss on a set of columns: its value, gradient and Hessian, without the GIL."""

import numpy as np

from ..._runtime.threads import team_for

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from ..._include.blas cimport axpy, solve_definite
from .._design.costs cimport LINE, parts_for
from .._design.lines cimport Lines, LineSet, require, runs_across
from .._newton.gram cimport add_to_gram
from .._newton.sparse_gram cimport SparseGram
from .._problem.optimality cimport entries_of
from .working_set cimport WorkingSet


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


cdef extern from "binary_set.h" nogil:
    ctypedef struct Support:
        const int64_t *which
        const double *coef
        const double *spread
        int64_t size

    double evaluate_scores(const Samples *s, int64_t top, int64_t height)
    double pass_over_rows(const Samples *s, const Support *model, const double *vector,
                          int64_t first, int64_t last, double *out, double *scratch)
    void partial_scores(const Samples *s, const Support *model, int64_t first, int64_t last,
                        double *out)
    void partial_products(const Samples *s, const double *vector, int64_t first, int64_t last,
                          double *out)
    int64_t start_of_part(const LineSet *columns, const int64_t *which, int64_t size, int part,
                          int n_parts)
    double sum_of_odds(const Samples *s)
    bint is_stationary(const Samples *s, const double *columns, int64_t count, double *gradient)
    void small_hessian(const Samples *s, const double *columns, int64_t count, double *hessian)


cdef class BinarySet(WorkingSet):
    """The columns ``which``, the last of which may be a free intercept's.

    ``unpenalised`` lists the variables without a penalty, and ``unpenalised_columns`` holds their
    columns less ``unpenalised_origins``. If ``sparse_gram`` is given it forms the Hessian, and
    holds the columns less ``origin``, without a free intercept's.
    """

    cdef Samples samples
    cdef int64_t n_samples
    cdef int n_parts, n_threads
    cdef double[::1] origin, support_coef, spread, row_weights
    cdef int64_t[::1] support_which, rows
    cdef double[:, ::1] partial_sums, scratch
    cdef SparseGram sparse_gram
    cdef const double[:, ::1] unpenalised_columns
    cdef const double[::1] unpenalised_origins
    cdef const int64_t[::1] unpenalised
    cdef double[:, ::1] small_system
    cdef object arrays

    def __init__(self, *, Lines columns, const int64_t[::1] which, bint free_intercept, signs,
                 sample_weight, offset, const int64_t[::1] unpenalised, unpenalised_columns,
                 unpenalised_origins, SparseGram sparse_gram, origin, int n_threads):
        cdef int64_t size = which.shape[0], n_samples = columns.set.length, count = len(unpenalised)
        cdef double[:, ::1] by_sample = np.empty((4, n_samples))
        self.arrays = columns, which, signs, sample_weight, offset, by_sample
        self.size, self.n_samples = size, n_samples
        require(size > free_intercept and (which[size - 1] < 0 or not free_intercept))
        require(unpenalised_columns.shape == (count, n_samples) and len(origin) == size)
        require(len(unpenalised_origins) == count)
        require(sparse_gram is None or sparse_gram.size == size - free_intercept)
        self.samples = Samples(
            columns=&columns.set, which=&which[0], size=size, sign=entries_of(signs, n_samples),
            weight=entries_of(sample_weight, n_samples), offset=entries_of(offset, n_samples),
            score=&by_sample[0, 0], loss=&by_sample[1, 0], residual=&by_sample[2, 0],
            curvature=&by_sample[3, 0],
        )
        self.n_unpenalised, self.eliminates_intercept = count, free_intercept
        self.n_residuals, self.residuals = n_samples, self.samples.residual
        self.sparse_gram, self.origin = sparse_gram, origin
        self.unpenalised, self.unpenalised_columns = unpenalised, unpenalised_columns
        self.unpenalised_origins = unpenalised_origins
        self.small_system = np.empty((count + 1, count))
        self.n_parts = parts_for(columns.cost(columns.entries(which)), n_threads)
        self.n_threads = team_for(self.n_parts)
        width = max(size, columns.set.count if runs_across(&columns.set) else 0)
        self.gradient, self.means, self.support_coef = np.zeros((3, size))
        self.spread = np.zeros(width)
        self.support_which = np.empty(size, dtype=np.int64)
        self.rows, self.row_weights = np.empty(n_samples, dtype=np.int64), np.empty(n_samples)
        # The padding keeps the threads off each other's cache lines.
        summed = size if columns.indices is None else n_samples
        self.partial_sums = np.empty((self.n_parts, summed + LINE))
        self.scratch = np.empty((self.n_parts, width + LINE))

    cdef double run_pass(self, const void *model, const double *vector, double *out) noexcept nogil:
        """``pass_over_rows`` on all the rows. The sums do not depend on the threads' timing."""
        cdef const Samples *samples = &self.samples
        cdef int part, n_parts = self.n_parts
        cdef int64_t v, n = self.n_samples
        cdef double loss = 0
        if n_parts == 1:
            return pass_over_rows(samples, <const Support *> model, vector, 0, n, out,
                                  &self.scratch[0, 0])
        if samples.columns.indices != NULL:
            return self.share_columns(samples, model, vector, out)
        for part in prange(n_parts, num_threads=self.n_threads):
            self.partial_sums[part, self.size] = pass_over_rows(
                samples, <const Support *> model, vector, n * part // n_parts,
                n * (part + 1) // n_parts, &self.partial_sums[part, 0], &self.scratch[part, 0],
            )
        memset(out, 0, samples.size * sizeof(double))
        for part in range(n_parts):
            loss += self.partial_sums[part, self.size]
            for v in range(samples.size):
                out[v] += self.partial_sums[part, v]
        return loss

    cdef double share_columns(self, const Samples *samples, const void *model, const double *vector,
                              double *out) noexcept nogil:
        """``run_pass`` on several threads for sparse columns, which cannot be cut into rows."""
        cdef const Support *support = <const Support *> model
        cdef const LineSet *columns = samples.columns
        cdef int part, n_parts = self.n_parts
        cdef double loss = 0
        if support != NULL:
            for part in prange(n_parts, num_threads=self.n_threads):
                partial_scores(
                    samples, support,
                    start_of_part(columns, support.which, support.size, part, n_parts),
                    start_of_part(columns, support.which, support.size, part + 1, n_parts),
                    &self.partial_sums[part, 0],
                )
            for part in prange(n_parts, num_threads=self.n_threads):
                self.scratch[part, 0] = self.add_up_scores(
                    self.n_samples * part // n_parts, self.n_samples * (part + 1) // n_parts
                )
            for part in range(n_parts):
                loss += self.scratch[part, 0]
        for part in prange(n_parts, num_threads=self.n_threads):
            partial_products(
                samples, vector, start_of_part(columns, samples.which, samples.size, part, n_parts),
                start_of_part(columns, samples.which, samples.size, part + 1, n_parts), out,
            )
        return loss

    cdef double add_up_scores(self, int64_t first, int64_t last) noexcept nogil:
        """Sum the threads' scores for these rows, and evaluate the loss there."""
        cdef int64_t i
        cdef int part
        cdef double *score = self.samples.score
        for i in range(first, last):
            score[i] = 0 if self.samples.offset == NULL else self.samples.offset[i]
        for part in range(self.n_parts):
            for i in range(first, last):
                score[i] += self.partial_sums[part, i]
        return evaluate_scores(&self.samples, first, last - first)

    cdef void evaluate(self, const double *coef) noexcept nogil:
        """One pass gives both the scores and the gradient."""
        cdef int64_t v, count = 0
        cdef const int64_t *which = self.samples.which
        cdef bint by_rows = runs_across(self.samples.columns)
        for v in range(self.size):
            self.support_which[count], self.support_coef[count] = which[v], coef[v]
            count += coef[v] != 0
            if by_rows and which[v] >= 0:
                self.spread[which[v]] = coef[v]
        cdef Support model = Support(which=&self.support_which[0], coef=&self.support_coef[0],
                                     spread=&self.spread[0], size=count)
        self.loss = self.run_pass(&model, self.samples.residual, &self.gradient[0])

    cdef void update_gradient(self) noexcept nogil:
        self.run_pass(NULL, self.samples.residual, &self.gradient[0])

    cdef int64_t count_features(self, const double *coef) noexcept nogil:
        cdef int64_t v, count = 0
        for v in range(self.size):
            count += coef[v] != 0 and self.samples.which[v] >= 0
        return count

    cdef double odds(self) noexcept nogil:
        return sum_of_odds(&self.samples)

    cdef int form_hessian(self, double *matrix, double rows_per_variable) except -1 nogil:
        """The Hessian in all variables but a free intercept, which is minimised out.

        That centres the columns on their ``means`` under the curvature. A systematic sample of the
        rows is drawn, in proportion to their curvature over their cost.
        """
        cdef int64_t i, a, b, n_rows = 0, size = self.size - self.eliminates_intercept
        cdef const double *curvature = self.samples.curvature
        cdef double *weights = &self.row_weights[0]
        cdef double chance, total = 0, drawn = 0.5
        for i in range(self.n_samples):
            total += curvature[i]
        for i in range(self.n_samples):
            weights[i] = 0
            if curvature[i] > 0:
                chance = curvature[i] * rows_per_variable * size / total
                if self.sparse_gram is not None:
                    chance /= self.sparse_gram.relative_cost(i)
                chance = min(chance, 1)
                drawn += chance
                if drawn >= 1:
                    weights[i], drawn = curvature[i] / chance, drawn - 1
        self.total_curvature = total
        if self.sparse_gram is not None:
            self.sparse_gram.fill(matrix, True, weights)
            if self.eliminates_intercept:
                total = self.find_means(weights)
                for a in range(size):
                    for b in range(size):
                        matrix[a * size + b] -= (total * (self.means[a] - self.origin[a])
                                                 * (self.means[b] - self.origin[b]))
                self.find_means(curvature)
            return 0
        if self.eliminates_intercept:
            self.find_means(curvature)
        for i in range(self.n_samples):
            if weights[i] > 0:
                self.rows[n_rows], weights[n_rows] = i, sqrt(weights[i])
                n_rows += 1
        memset(matrix, 0, size * size * sizeof(double))
        return add_to_gram(matrix, self.samples.columns, self.samples.which, &self.means[0],
                           <int> size, &self.rows[0], weights, n_rows, self.n_parts)

    cdef double find_means(self, const double *weights) noexcept nogil:
        """Set ``means`` under these weights, and return their sum."""
        cdef int64_t v, last = self.size - 1
        self.run_pass(NULL, weights, &self.means[0])
        for v in range(last):
            self.means[v] /= self.means[last]
        return self.means[last]

    cdef bint fit_unpenalised(self, double *coef) noexcept nogil:
        cdef int a, _, count = <int> self.unpenalised.shape[0]
        if count == 0:
            return True
        cdef const double *columns = &self.unpenalised_columns[0, 0]
        cdef double *hessian = &self.small_system[0, 0]
        cdef double *step = &self.small_system[count, 0]
        for _ in range(8):  # From near the optimum, two or three steps reach rounding.
            if is_stationary(&self.samples, columns, count, step):
                return True
            small_hessian(&self.samples, columns, count, hessian)
            for a in range(count):  # The damping covers copied and constant columns.
                hessian[a * count + a] += 1e-13 * hessian[a * count + a] or 1
                step[a] = -step[a]
            if not solve_definite(count, hessian, step):
                break
            for a in range(count):
                coef[self.unpenalised[a]] += step[a]
                if self.eliminates_intercept:
                    coef[self.size - 1] -= step[a] * self.unpenalised_origins[a]
                axpy(self.n_samples, step[a], columns + a * self.n_samples, self.samples.score)
            self.loss = self.evaluate_all_scores()
        return False

    cdef double evaluate_all_scores(self) noexcept nogil:
        cdef int part, n_parts = self.n_parts
        cdef int64_t first, n = self.n_samples
        cdef double loss = 0
        if n_parts == 1:
            return evaluate_scores(&self.samples, 0, n)
        for part in prange(n_parts, num_threads=self.n_threads):
            first = n * part // n_parts
            self.scratch[part, 0] = evaluate_scores(&self.samples, first,
                                                    n * (part + 1) // n_parts - first)
        for part in range(n_parts):
            loss += self.scratch[part, 0]
        return loss
