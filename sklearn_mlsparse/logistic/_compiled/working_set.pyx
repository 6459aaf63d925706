"""The loss on a set of variables: its value, gradient and Hessian, without the GIL."""

from functools import partial

import numpy as np

from ..._runtime.threads import team_for
from .._newton.hessian import mostly_stored
from .._problem.point import dense_hessian

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.string cimport memset

from ..._include.blas cimport axpy, solve_definite
from .._design.costs cimport LINE, parts_for
from .._design.lines cimport Lines, require, require_below, runs_across
from .._newton.gram cimport add_to_gram
from .._problem.optimality cimport entries_of


cdef extern from "working_set.h" nogil:
    double evaluate_scores(const Samples *s, int64_t first, int64_t last)
    double pass_over_rows(const Samples *s, const double *coef, const double *vectors,
                          int64_t first, int64_t last, double *out, double *scratch)
    double sum_of_odds(const Samples *s)
    bint is_stationary(const Samples *s, const double *columns, int64_t count, double *gradient)
    void small_hessian(const Samples *s, const double *columns, int64_t count, double *hessian)


cdef class WorkingSet:
    """Some ``variables`` of a ``problem``, with the unpenalised ones among them.

    ``loss``, ``gradient`` and ``samples`` are those of the last model evaluated. With two classes,
    a free intercept is the last variable, and the set ``eliminates_intercept`` from the Hessian.
    ``total_curvature`` is then its curvature, and ``means`` are the means of the columns under the
    samples' curvatures. Otherwise ``means`` are zero.

    ``by_pairs`` forms a two-class Hessian from the pairs of sparse entries that share a row.
    """

    def __init__(self, problem, variables, bint by_pairs):
        loss, unpenalised = problem.loss, problem.unpenalised_columns
        cdef Lines columns = variables.lines
        cdef int64_t size = len(variables), n = columns.set.length, n_outputs = loss.n_outputs
        cdef const int64_t[::1] which = variables.which, classes = loss.classes
        cdef int64_t[::1] bounds = np.append(0, [span.stop for span in variables.spans()])
        state = np.empty((5, n_outputs, n))
        cdef double[:, :, ::1] by_sample = state
        offset = None if problem.offset is None else problem.offset.ravel()
        require_below(classes, max(n_outputs, 2))
        require(len(classes) == n)
        self.arrays = columns, which, classes, bounds, state, offset, loss
        self.samples = Samples(
            columns=&columns.set, which=&which[0], bounds=&bounds[0], classes=&classes[0],
            n_outputs=n_outputs, weight=entries_of(loss.sample_weight, n),
            offset=entries_of(offset, n_outputs * n), score=&by_sample[0, 0, 0],
            loss=&by_sample[1, 0, 0], residual=&by_sample[2, 0, 0], curvature=&by_sample[3, 0, 0],
            probability=&by_sample[4, 0, 0],
        )
        self.size, self.n_samples = size, n
        self.eliminates_intercept = problem.free_intercept and n_outputs == 1
        self.gradient, self.means, self.origin = np.zeros((3, size))
        self.rows, self.row_weights = np.empty(n, dtype=np.int64), np.empty(n)

        self.unpenalised = np.flatnonzero(np.isin(variables.features, unpenalised.features))
        _, self.unpenalised_columns, self.unpenalised_origins, _ = unpenalised
        self.n_unpenalised = len(self.unpenalised)
        require(self.n_unpenalised == n_outputs * len(unpenalised.features))
        self.small_system = np.empty((self.n_unpenalised + 1, self.n_unpenalised))

        n_threads = problem.design.n_threads
        if n_outputs > 1:
            arguments = variables.dense_columns(), variables.spans(), *state[3:], loss.sample_weight
            self.full_hessian = partial(dense_hessian, *arguments)
        elif by_pairs:
            if problem.free_intercept:
                means = variables.correlate(loss.sample_weight[None]) / loss.totals.sum()
                self.origin = means * mostly_stored(variables)
            size -= self.eliminates_intercept
            self.sparse_gram = SparseGram(columns, which[:size], self.origin[:size], n_threads)
        self.n_parts = 1 if problem.design.sparse else parts_for(columns.entries(which), n_threads)
        self.n_threads = team_for(self.n_parts)
        # The padding keeps the threads off each other's cache lines.
        width = max(self.size, columns.set.count if runs_across(&columns.set) else 0) + LINE
        self.partial_sums, self.scratch = np.empty((2, self.n_parts, width))

    cdef double one_pass(self, const double *coef, const double *vector,
                         double *out) noexcept nogil:
        """``pass_over_rows`` on all the rows. The sums do not depend on the threads' timing."""
        cdef int part, n_parts = self.n_parts
        cdef int64_t n = self.n_samples
        cdef double loss = 0
        memset(out, 0, self.size * sizeof(double))
        if n_parts == 1:
            return pass_over_rows(&self.samples, coef, vector, 0, n, out, &self.scratch[0, 0])
        self.partial_sums[:, :] = 0
        for part in prange(n_parts, num_threads=self.n_threads):
            self.partial_sums[part, self.size] = pass_over_rows(
                &self.samples, coef, vector, n * part // n_parts, n * (part + 1) // n_parts,
                &self.partial_sums[part, 0], &self.scratch[part, 0],
            )
        for part in range(n_parts):
            loss += self.partial_sums[part, self.size]
            axpy(self.size, 1, &self.partial_sums[part, 0], out)
        return loss

    cdef double odds(self) noexcept nogil:
        return sum_of_odds(&self.samples)

    cdef int form_hessian(self, double *matrix, double rows_per_variable) except -1 nogil:
        """Write the Hessian. With two classes it is from a systematic sample of so many rows for
        each variable, drawn in proportion to their curvature over their cost.
        """
        cdef int64_t i, a, b, n_rows = 0, size = self.size - self.eliminates_intercept
        cdef const double *curvature = self.samples.curvature
        cdef double *weights = &self.row_weights[0]
        cdef double chance, total = 0, drawn = 0.5
        if self.samples.n_outputs > 1:
            with gil:
                np.asarray(<double[:size, :size]> matrix)[:] = self.full_hessian()
            return 0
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
            self.sparse_gram.fill(matrix, weights)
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
        self.one_pass(NULL, weights, &self.means[0])
        for v in range(last):
            self.means[v] /= self.means[last]
        return self.means[last]

    cdef bint fit_unpenalised(self, double *coef) noexcept nogil:
        """Newton's method on the unpenalised variables alone, until their gradient is zero but for
        rounding, as a dual point needs. Returns whether it is. ``gradient`` is not updated."""
        cdef int a, _, size = <int> self.n_unpenalised, count = self.unpenalised_origins.shape[0]
        if size == 0:
            return True
        cdef int64_t n = self.n_samples
        cdef const double *columns = &self.unpenalised_columns[0, 0]
        cdef double *hessian = &self.small_system[0, 0]
        cdef double *step = &self.small_system[size, 0]
        for _ in range(8):  # From near the optimum, two or three steps reach rounding.
            if is_stationary(&self.samples, columns, count, step):
                return True
            small_hessian(&self.samples, columns, count, hessian)
            for a in range(size):  # This covers copied columns, and the shift of all classes.
                hessian[a * size + a] += 1e-12 * hessian[a * size + a] or 1
            if not solve_definite(size, hessian, step):
                break
            for a in range(size):  # An origin is zero unless the output ends with a free intercept.
                coef[self.unpenalised[a]] -= step[a]
                coef[self.samples.bounds[a // count + 1] - 1] += (
                    step[a] * self.unpenalised_origins[a % count]
                )
                axpy(n, -step[a], columns + a % count * n, self.samples.score + a // count * n)
            self.loss = evaluate_scores(&self.samples, 0, n)
        return False
