"""The column relaxation for a problem that fits in the cache, along a list of penalties.

This is all of a fit, in float64 and without the GIL, for problems where a Python call for each step
would cost more than the arithmetic. ``SmallProblem`` rescales, splits and predicts each start from
the last solutions, and ``Relaxation`` sweeps and checks one component.
"""

import numpy as np

cimport cython
from cpython.time cimport perf_counter
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isnan, log, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from ..._lasso.gram cimport OK, Lasso, factor_support, release_lasso, reset_lasso, subtract_step
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._linalg.optimality cimport (
    Sums, Symmetric, add_product_row, certify, error_bound, subgradient_entry, sum_entries,
    with_duality_gap,
)
from .._linalg.rows cimport Row, Rows, append
from .pace cimport better_omega
from .regression cimport Regression, regress


cdef extern from "small.h" nogil:
    double relax_whole_row(
        double*, Py_ssize_t, const double*, const double*, const double*, const double*, double
    )
    double eliminate(Py_ssize_t, Py_ssize_t, double*, double*, bint)

cdef double FIRST_OMEGA = 1.3  # Under the general driver's, since most solves here start warm.
# After so many sweeps, momentum takes over from over-relaxation. It is the slower on easy problems,
# and up to four times the faster on smooth data at a weak penalty, whose support settles slowly.
cdef int MOMENTUM_AFTER = 16

ctypedef double* Matrix  # Its rows have the lasso's stride, and are padded with zeros.
ctypedef double* Vector

ctypedef struct Rule:
    double max_residual, max_error  # A ``Tolerance``.
    int max_iter
    double accuracy, least_warm_share, singular  # The general driver's constants.

ctypedef struct Figures:
    # A ``Check``, and how the solve went. They are doubles, so that NumPy sees them as a row.
    double optimality, error_bound, linear, logdet, n_nonzero, n_iter, converged, seconds


cdef void shuffle(int32_t* order, Py_ssize_t size, uint64_t state) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(size):
        state = state * 6364136223846793005ULL + 1442695040888963407ULL  # Knuth's generator.
        j = (state >> 32) * (i + 1) >> 32
        order[i], order[j] = order[j], order[i]


@cython.final
cdef class Relaxation:
    """Room for a component of up to ``most`` variables, scaled as a ``Component`` is."""

    cdef Rule rule
    cdef Watch watch
    cdef Lasso lasso  # Its Gram matrix is W, and a check inverts in its factor.
    cdef Py_ssize_t size, stride
    cdef Matrix S, penalties, W, A
    cdef Matrix coefs  # Row j is the regression of variable j on the others,
    cdef Vector variances  # and this is the variance that it leaves.
    cdef Matrix before  # W as the last sweep but one left it, while there is momentum.
    cdef Vector deviations, roots, zeros
    cdef double[::1] memory
    cdef int64_t[::1] starts  # A and then its subgradient, in CSR form, with ``values``.
    cdef int32_t[::1] index
    cdef Vector values
    cdef int32_t[::1] order  # In which the columns are relaxed.
    cdef Row* trace  # Takes the Figures of each sweep, unless it is NULL.
    cdef Figures found
    cdef double omega  # What the last solve learnt: its over-relaxation,
    cdef bint is_slow  # whether it needed momentum,
    cdef double lag  # and how far its check was from passing, for each unit of a sweep's change.

    def __cinit__(self, Py_ssize_t most, Rule rule):
        if not reset_lasso(&self.lasso, most):
            raise MemoryError("Out of memory for a small problem.")
        cdef Py_ssize_t area = most * self.lasso.stride
        self.rule, self.lasso.watch = rule, &self.watch
        self.omega, self.lag = FIRST_OMEGA, 0.6 / rule.max_residual
        self.memory, self.starts = np.empty(7 * area + 4 * most), np.empty(2 * most + 2, np.int64)
        self.index, self.order = np.empty(2 * area + 1, np.int32), np.empty(most, np.int32)
        self.S = &self.memory[0]
        self.penalties, self.A, self.coefs = self.S + area, self.S + 2 * area, self.S + 3 * area
        self.before, self.values = self.S + 4 * area, self.S + 5 * area
        self.variances, self.deviations = self.S + 7 * area, self.S + 7 * area + most
        self.roots, self.zeros = self.deviations + most, self.deviations + 2 * most
        memset(self.zeros, 0, most * sizeof(double))

    def __dealloc__(self):
        release_lasso(&self.lasso)

    cdef void clear(self, Py_ssize_t size) noexcept nogil:
        """Make ready for a component, whose ``S``, penalties and deviations the caller sets."""
        reset_lasso(&self.lasso, size)  # It has the room, and so cannot fail.
        self.size = self.lasso.size = size
        self.W, self.stride = self.lasso.gram, self.lasso.stride
        cdef size_t n_bytes = size * self.stride * sizeof(double)
        memset(self.S, 0, n_bytes)
        memset(self.penalties, 0, n_bytes)
        memset(self.W, 0, n_bytes)
        memset(self.A, 0, n_bytes)

    cdef double log_determinant(self, Matrix matrix, bint invert) noexcept nogil:
        """NaN unless ``matrix`` is positive definite. With ``invert``, ``inverse`` reads it."""
        memcpy(self.lasso.factor, matrix, self.size * self.stride * sizeof(double))
        return eliminate(self.size, self.stride, self.lasso.factor, self.lasso.step, invert)

    cdef inline double inverse(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return -self.lasso.factor[min(i, j) * self.stride + max(i, j)]

    cdef double check(self, bint swept, bint last) noexcept nogil:
        """Measure ``A`` by inverting it, and ``certify`` it. NaN unless it is positive definite.

        ``swept`` says that ``W`` is feasible. Unless it is the ``last``, a check that fails on the
        optimality does not bound the error.
        """
        cdef Py_ssize_t size = self.size, i, j, e, n_values = 0, n_slopes = size * size
        cdef Figures* found = &self.found
        cdef int32_t* index = &self.index[0]
        cdef Symmetric A = Symmetric(&self.starts[0], index, self.values)
        cdef Symmetric G = Symmetric(&self.starts[size + 1], index, self.values)
        cdef double value, slope, gap, linear = 0, largest = 0, magnitude = 0
        cdef double max_error = self.rule.max_error * size
        found.logdet = self.log_determinant(self.A, True)
        if isnan(found.logdet):
            return NAN
        for i in range(size):
            self.starts[i], self.starts[size + 1 + i] = n_values, n_slopes
            self.roots[i] = sqrt(self.A[i * self.stride + i])
            largest = max(largest, self.A[i * self.stride + i])
            for j in range(size):
                e = i * self.stride + j
                value = self.A[e]
                slope = subgradient_entry(self.S[e] - self.inverse(i, j), value, self.penalties[e])
                index[n_slopes], self.values[n_slopes] = j, slope
                n_slopes += slope != 0
                if value != 0:
                    index[n_values], self.values[n_values] = j, value
                    n_values += 1
                    linear += self.S[e] * value + self.penalties[e] * fabs(value)
                    magnitude += fabs(value)
        self.starts[size], self.starts[2 * size + 1] = n_values, n_slopes
        cdef Sums sums = sum_entries(size, &A, &G, self.roots, self.deviations)
        found.optimality, found.error_bound = sums.violation / sums.norm, INFINITY
        found.linear, found.n_nonzero = linear, n_values
        if found.optimality <= self.rule.max_residual or last:
            for i in range(size):
                add_product_row(&sums, i, size, &A, &G, self.roots, self.zeros)
            found.error_bound = error_bound(&sums, DBL_EPSILON * largest)
            if swept and not found.error_bound <= max_error:  # W is a dual point too.
                gap = linear - found.logdet - size - self.log_determinant(self.W, False)
                found.error_bound = with_duality_gap(found.error_bound, gap, magnitude, DBL_EPSILON)
        value = certify(found.optimality, found.error_bound, self.rule.max_residual, max_error)
        found.converged = value <= 1
        return value

    cdef void read_precision(self) noexcept nogil:
        """``A``, from the regressions, made symmetric by averaging."""
        cdef Py_ssize_t stride = self.stride, i, j
        for j in range(self.size):
            self.A[j * stride + j] = 1 / self.variances[j]
            for i in range(j):
                self.A[i * stride + j] = self.A[j * stride + i] = -0.5 * (
                    self.coefs[j * stride + i] * self.A[j * stride + j]
                    + self.coefs[i * stride + j] * self.A[i * stride + i]
                )

    cdef bint solve_warm(self, bint shrink) noexcept nogil:
        """``iterate`` from ``A`` and ``W``, which is first clipped, or shrunk towards ``S``.

        False if that would take it so near to ``S`` that a cold start is better.
        """
        cdef Py_ssize_t stride = self.stride, i, j, e
        cdef Matrix S = self.S, W = self.W, penalties = self.penalties
        cdef double share = 1
        for e in range(self.size * stride if shrink else 0):
            if share * fabs(W[e] - S[e]) > penalties[e] > 0:
                share = penalties[e] / fabs(W[e] - S[e])
        for e in range(self.size * stride):
            W[e] = S[e] + min(max(share * (W[e] - S[e]), -penalties[e]), penalties[e])
        for j in range(self.size):
            self.variances[j] = 1 / max(self.A[j * stride + j], 1)
            for i in range(self.size):
                self.coefs[j * stride + i] = -self.A[j * stride + i] * self.variances[j]
            self.coefs[j * stride + j] = 0
        return share >= self.rule.least_warm_share and self.iterate(True)

    cdef bint solve_given(self) noexcept nogil:
        """``iterate`` from ``A`` and its inverse, unless it is optimal as it is."""
        cdef Py_ssize_t i, j
        if isnan(self.check(False, False)):
            return False
        for j in range(self.size):
            for i in range(j + 1):
                self.W[i * self.stride + j] = self.W[j * self.stride + i] = (
                    self.inverse(i, j) / sqrt(self.inverse(i, i) * self.inverse(j, j))
                )
        self.found.n_iter = 1
        return self.found.converged or self.solve_warm(True)

    cdef bint solve_cold(self, bint bold) noexcept nogil:
        """``iterate`` from the ``W`` of ``DualIterate.start_cold``."""
        cdef Py_ssize_t stride = self.stride, i, j, e
        cdef Vector D = self.roots
        cdef double least
        memset(self.coefs, 0, self.size * stride * sizeof(double))
        for i in range(self.size):
            least = 1  # The least ratio of a penalty to its entry of S, off the diagonal.
            for e in range(i * stride, i * stride + self.size):
                if least * fabs(self.S[e]) > self.penalties[e] and e != i * stride + i:
                    least = self.penalties[e] / fabs(self.S[e])
            D[i], self.variances[i] = sqrt(1 - least), min(100 * least, 1)
        for i in range(self.size):
            for j in range(self.size):
                self.W[i * stride + j] = 1 if i == j else D[i] * D[j] * self.S[i * stride + j]
        return self.iterate(bold)

    cdef double relax_column(self, Py_ssize_t j, double omega, bint is_slow) noexcept nogil:
        """Solve a column's lasso, and update ``W``. Returns the squared change, or NaN on failure.

        Whole rows are so short here that choosing variables for the lasso would cost more than it
        saves. So the lasso has them all, with an infinite penalty that keeps ``j`` itself out.
        """
        cdef Lasso* lasso = &self.lasso
        cdef Py_ssize_t i, size = self.size, row = j * self.stride
        cdef Vector s = self.S + row, penalty = self.penalties + row, w = self.W + row
        cdef Regression fit = Regression(self.variances[j], self.variances[j], 0, 0)
        memcpy(lasso.coef, self.coefs + row, size * sizeof(double))
        memcpy(lasso.slope, s, size * sizeof(double))
        memcpy(lasso.penalty, penalty, size * sizeof(double))
        lasso.penalty[j], lasso.n_active = INFINITY, -1
        subtract_step(lasso, lasso.coef)
        if is_slow and not factor_support(lasso):  # Coordinate descent would be slow too.
            return NAN
        if regress(lasso, s, self.rule.accuracy, 2 * DBL_EPSILON, &fit) != OK:
            return NAN
        memcpy(self.coefs + row, lasso.coef, size * sizeof(double))
        lasso.slope[j], self.variances[j] = 0, fit.variance
        cdef double change = relax_whole_row(w, size, s, penalty, lasso.coef, lasso.slope, omega)
        for i in range(size):
            self.W[i * self.stride + j] = w[i]
        return change if fit.variance * self.rule.singular > 1 else NAN

    cdef void add_momentum(self, int n_steps) noexcept nogil:
        """Nesterov's step from the last two ``W``, within the bounds, and a new random order.

        With a fixed order of the columns the steps would diverge.
        """
        cdef Matrix S = self.S, W = self.W, penalties = self.penalties, before = self.before
        cdef double value, share = min(n_steps / (n_steps + 3.0), 0.9)
        cdef Py_ssize_t e
        for e in range(self.size * self.stride):
            value, before[e] = W[e] - S[e] + (share * (W[e] - before[e]) if n_steps else 0), W[e]
            W[e] = S[e] + min(max(value, -penalties[e]), penalties[e])
        shuffle(&self.order[0], self.size, n_steps)

    cdef bint iterate(self, bint bold) noexcept nogil:
        """Sweep until a check passes or ``max_iter`` is reached. False if definiteness is lost.

        Only ``bold`` sweeps take over-relaxation or momentum, either of which can cause that.
        """
        cdef Py_ssize_t j
        cdef int n_iter = 0, n_plain = 0 if self.is_slow else MOMENTUM_AFTER - 1
        cdef double earlier, change = 0, shortfall = NAN
        cdef double began = perf_counter() if self.trace != NULL else 0
        cdef bint momentum
        if self.watch.tripped or isnan(self.log_determinant(self.W, False)):
            return False
        for j in range(self.size):
            self.order[j] = j
        while True:
            momentum = bold and n_iter >= n_plain
            if momentum:
                self.add_momentum(n_iter - n_plain)
            n_iter, earlier, change = n_iter + 1, change, 0
            for j in range(self.size):
                change += self.relax_column(
                    self.order[j], self.omega if bold and not momentum else 1, momentum
                )
                if isnan(change):
                    return False
            change = max(sqrt(change / self.size), 1e-300)
            self.found = Figures(NAN, NAN, NAN, NAN, NAN, n_iter, 0, 0)
            if self.lag * change <= 1 or n_iter == self.rule.max_iter:
                self.read_precision()
                shortfall = self.check(True, n_iter == self.rule.max_iter)
                if self.found.converged:
                    self.lag = min(self.lag, 1.2 * shortfall / change)
                else:
                    self.lag = (4 if isnan(shortfall) else min(shortfall, 100)) / change
            if self.trace != NULL:
                self.record(began)
            if self.found.converged or n_iter == self.rule.max_iter:
                self.is_slow = n_iter >= MOMENTUM_AFTER
                return not isnan(shortfall)
            if n_iter > 2 and bold and not momentum:
                self.omega = better_omega(self.omega, change / earlier)

    cdef void record(self, double began) noexcept nogil:
        """Add the last sweep's figures to the trace, which is dropped if memory runs out."""
        cdef Py_ssize_t i, j, count = self.size
        if isnan(self.found.n_nonzero):
            for i in range(self.size):
                for j in range(self.size):
                    count += self.coefs[i * self.stride + j] != 0
            self.found.n_nonzero = count
        self.found.seconds = perf_counter() - began
        if self.found.n_iter == 1:
            self.trace.size = 0
        for i in range(sizeof(Figures) // sizeof(double)):
            if not append(self.trace, i, (<double*>&self.found)[i]):
                self.trace.size, self.trace = 0, NULL
                return


@cython.final
cdef class SmallProblem:
    """A problem, with the state that carries it from one penalty to the next.

    ``weights`` multiply alpha, on the diagonal too. ``start`` is a dense precision, or None, and
    ``rule`` is a ``Rule`` as a dict.
    """

    cdef const double[:, ::1] correlations, weights, start
    cdef const double[::1] variances
    cdef Py_ssize_t size
    cdef Relaxation part
    cdef double[:, :, :, ::1] known  # W and A of the last two solutions, with pairs in `order`.
    cdef double[2] alphas
    cdef int newest, n_known
    cdef Vector scales  # sqrt(S_ii + penalty_ii).
    cdef Vector shares  # The standard deviations on that scale.
    cdef Vector roots  # A pair's penalty is its weight times the product of these.
    cdef double[::1] memory
    cdef int32_t[::1] order, labels, members

    def __cinit__(self, correlations, weights, variances, start, rule, uint64_t seed):
        self.correlations, self.weights, self.variances = correlations, weights, variances
        self.start, self.size = start, len(variances)
        self.part, self.known = Relaxation(self.size, rule), np.zeros((2, 2, self.size, self.size))
        self.memory, self.order = np.empty(3 * self.size), np.arange(self.size, dtype=np.int32)
        self.labels, self.members = np.empty(self.size, np.int32), np.empty(self.size, np.int32)
        self.scales = &self.memory[0]
        self.shares, self.roots = self.scales + self.size, self.scales + 2 * self.size
        # Over-relaxed sweeps converge best when neighbouring variables are not taken together.
        shuffle(&self.order[0], self.size, seed)

    cdef inline (double, double) pair(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        """The scaled covariance and penalty of two variables."""
        i, j = min(i, j), max(i, j)
        cdef double weight = self.weights[i, j]
        return (
            self.correlations[i, j] * (self.shares[i] * self.shares[j]),
            weight if weight == INFINITY else weight * (self.roots[i] * self.roots[j]),
        )

    cdef Py_ssize_t split(self, double alpha) noexcept nogil:
        """Scale the variables, and label each by its component's first. Returns the largest's."""
        cdef Py_ssize_t i, j, label, done, count, largest = 0, most = 0
        cdef double S, penalty
        for j in range(self.size):
            self.scales[j] = sqrt(self.variances[j] + alpha * self.weights[j, j])
            self.shares[j], self.labels[j] = sqrt(self.variances[j]) / self.scales[j], -1
            self.roots[j] = min(sqrt(alpha) / self.scales[j], 1e150)  # A product stays finite.
        for label in range(self.size):
            if self.labels[label] >= 0:
                continue
            self.labels[label], self.members[0], done, count = label, label, 0, 1
            while done < count:  # Breadth first.
                i, done = self.members[done], done + 1
                for j in range(label + 1, self.size):
                    if self.labels[j] < 0:
                        S, penalty = self.pair(i, j)
                        if fabs(S) > penalty:
                            self.labels[j], self.members[count], count = label, j, count + 1
            if count > most:
                largest, most = label, count
        return largest

    cdef void load(self, Py_ssize_t label) noexcept nogil:
        """List a component's ``members``, and hand their problem to the relaxation."""
        cdef Py_ssize_t a, b, e, size = 0
        for a in range(self.size):
            self.members[size] = self.order[a]
            size += self.labels[self.order[a]] == label
        self.part.clear(size)
        cdef Matrix S = self.part.S, penalties = self.part.penalties
        cdef Py_ssize_t stride = self.part.stride
        for b in range(size):
            S[b * stride + b], self.part.deviations[b] = 1, self.shares[self.members[b]]
            for a in range(b):
                e = b * stride + a
                S[e], penalties[e] = self.pair(self.members[a], self.members[b])
                S[a * stride + b], penalties[a * stride + b] = S[e], penalties[e]

    cdef bint solve_predicted(self, double step) noexcept nogil:
        """Start on the line through the last two solutions, ``step`` past the last."""
        cdef Py_ssize_t stride = self.part.stride, a, b, i, j
        cdef double W, A
        for b in range(self.part.size):
            for a in range(b + 1):
                i, j = self.members[b], self.members[a]
                W, A = self.known[self.newest, 0, i, j], self.known[self.newest, 1, i, j]
                W += step * (W - self.known[1 - self.newest, 0, i, j])
                A += step * (A - self.known[1 - self.newest, 1, i, j])
                A = A if A * self.known[self.newest, 1, i, j] > 0 else 0
                self.part.W[a * stride + b] = self.part.W[b * stride + a] = W
                self.part.A[a * stride + b] = self.part.A[b * stride + a] = A
        return self.part.solve_warm(step == 0)

    cdef bint solve_from_start(self) noexcept nogil:
        cdef Py_ssize_t a, b, e, i, j
        for b in range(self.part.size):
            for a in range(self.part.size):
                i, j, e = self.members[a], self.members[b], b * self.part.stride + a
                self.part.A[e] = self.start[i, j] * (self.scales[i] * self.scales[j])
                if not fabs(self.part.A[e]) < self.part.rule.singular or (
                    self.part.A[e] and self.part.penalties[e] == INFINITY
                ):
                    return False
        return self.part.solve_given()

    cdef bint solve_component(self, double alpha) noexcept nogil:
        """Try the starts from the boldest to the safest. False if none leads to a precision."""
        cdef double step = (alpha - self.alphas[self.newest]) / (
            self.alphas[self.newest] - self.alphas[1 - self.newest]
        )
        if self.part.size == 1:
            self.part.W[0], self.part.A[0], self.part.found = 1, 1, Figures(0, 0, 1, 0, 1, 1, 1, 0)
            return True
        return (
            (self.n_known == 2 and 0 < fabs(step) <= 2 and self.solve_predicted(step))
            or (self.n_known > 0 and self.solve_predicted(0))
            or (self.n_known == 0 and self.start is not None and self.solve_from_start())
            or self.part.solve_cold(True)
            or self.part.solve_cold(False)
        )

    cdef Figures solve_at(
        self, double alpha, Row* trace, double* lower, double* diagonal
    ) noexcept nogil:
        """Write the precision, in the data's units, into its strict ``lower`` triangle and its
        ``diagonal``. The result has ``n_iter = 0`` if no positive definite one was found.
        """
        cdef Py_ssize_t label, a, b, i, j, e, older = 1 - self.newest, largest = self.split(alpha)
        cdef Figures total = Figures(0, 0, 0, 0, 0, 1, 1, 0)
        cdef Figures* found = &self.part.found
        for label in range(self.size):
            if self.labels[label] != label:
                continue
            self.load(label)
            self.part.trace = trace if label == largest else NULL
            if not self.solve_component(alpha):
                total.n_iter = self.n_known = 0
                return total
            for b in range(self.part.size):  # No other component reads the older solution's rows.
                i = self.members[b]
                memset(&self.known[older, 0, i, 0], 0, self.size * sizeof(double))
                memset(&self.known[older, 1, i, 0], 0, self.size * sizeof(double))
                for a in range(b + 1):
                    j, e = self.members[a], b * self.part.stride + a
                    self.known[older, 0, i, j] = self.part.W[e]
                    self.known[older, 1, i, j] = self.part.A[e]
                    lower[max(i, j) * self.size + min(i, j)] = (
                        self.part.A[e] / self.scales[i] / self.scales[j]
                    )
                diagonal[i], lower[i * self.size + i] = lower[i * self.size + i], 0
                total.logdet -= 2 * log(self.scales[i])
            total.optimality = max(total.optimality, found.optimality)
            total.error_bound += found.error_bound
            total.linear += found.linear
            total.logdet += found.logdet
            total.n_nonzero += found.n_nonzero
            total.n_iter = max(total.n_iter, found.n_iter)
            total.converged = min(total.converged, found.converged)
        self.alphas[older], self.newest, self.n_known = alpha, older, min(self.n_known + 1, 2)
        return total

    def solve(self, const double[::1] alphas, bint traced):
        """Solve at each of the ``alphas``, going on from the last call.

        Returns, by alpha, the precisions' strict lower triangles, their diagonals and their
        ``Figures``. If ``traced``, the last result has the ``Figures`` of each sweep of the largest
        component at the last alpha, on its own scale. Unchecked figures are NaN.
        """
        cdef Py_ssize_t k, count = alphas.shape[0], width = sizeof(Figures) // sizeof(double)
        cdef double[:, :, ::1] lower = np.zeros((count, self.size, self.size))
        cdef double[:, ::1] diagonals = np.empty((count, self.size))
        cdef double[:, ::1] figures = np.empty((count, width))
        cdef Rows trace = Rows(1)
        with nogil:
            for k in range(count):
                if not is_interrupted(&self.part.watch):
                    (<Figures*>&figures[k, 0])[0] = self.solve_at(
                        alphas[k], trace.rows if traced else NULL, &lower[k, 0, 0], &diagonals[k, 0]
                    )
        raise_if_interrupted(&self.part.watch)
        return lower.base, diagonals.base, figures.base, trace.entries()[2].reshape(-1, width)
