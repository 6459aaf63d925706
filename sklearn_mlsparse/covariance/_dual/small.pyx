"""Small problems, each solved along a list of penalties on one thread, without the GIL.

This is all of a fit, for problems where a Python call for each step would cost more than the
arithmetic: rescale, split into components, sweep each with the column relaxation, and check it.
``W`` and ``A`` are kept from one penalty to the next, and the next start is predicted from them.

A symmetric matrix is *packed* here: entry ``(i, j)`` with ``i <= j`` is at ``j (j + 1) / 2 + i``.
Several problems lie one after another in the same arrays.
"""

import numpy as np

from ..._runtime.threads import check_interrupt

from cpython.time cimport perf_counter
from cython.parallel cimport prange, threadid
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isnan, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dpotri

from .._linalg.blas cimport cholesky
from .._linalg.lasso cimport OK, raise_pending
from .._linalg.optimality cimport (
    Sums, Symmetric, add_product_row, error_bound, subgradient_entry, sum_entries,
)
from .._linalg.pairs cimport connect, find_root
from .._linalg.rows cimport Row, Rows, append
from .columns cimport Dual, Scratch, allocate_scratch, better_omega, release_scratch, serial_sweep

cdef enum:
    ENTRIES_BETWEEN_SIGNALS = 40000  # Packed entries that a thread solves: about 0.1 s.
    N_MATRICES = 7  # Squares of doubles in a workspace,
    N_VECTORS = 7  # and rows of them.

cdef enum Start:  # In the order in which they are tried.
    PREDICTED, SHRUNK, COLD, CAREFUL


ctypedef struct Rule:
    # The fields of ``tuning.Rule``.
    double max_residual
    double max_error
    int max_iter
    double omega
    double accuracy
    double least_warm_share
    double singular


ctypedef struct Figures:
    # A ``Check``, and how the solve went. They are doubles, so that NumPy sees them as a row.
    double optimality
    double error_bound
    double linear
    double logdet
    double n_nonzero
    double n_iter  # 0 if no positive definite precision was found.
    double converged
    double seconds


ctypedef struct Problem:
    Py_ssize_t size
    const double* correlations
    const double* weights  # Multipliers of alpha. That of an unpenalised diagonal entry is 0.
    const double* variances
    const double* start  # A precision in the data's units, or NULL.
    double* W[2]  # The last solution and the one before, scaled to a unit diagonal.
    double* A[2]  # Their precisions, on that scale.
    double alphas[2]
    int n_known
    double omega  # What the last solve learnt: its over-relaxation,
    double lag  # and how far its check was from passing, for each unit of a sweep's change.


ctypedef struct Workspace:
    # One thread's room for the component in hand. Its matrices are square, and not packed.
    Dual dual
    Scratch scratch
    double* A
    double* inverse  # In the upper triangle.
    double* values  # Of A and then of its subgradient, in CSR form,
    int32_t* index
    int64_t* starts
    double* scales  # sqrt(S_ii + penalty_ii), for each of the problem's variables.
    double* shares  # Their standard deviations on that scale.
    double* roots  # A pair's penalty is its weight times the product of these.
    double* deviations  # The shares of the component's variables.
    double* vector
    double* zeros
    int32_t* parents
    int32_t* members
    Row* trace  # Takes the Figures of each sweep, unless it is NULL.


cdef inline Py_ssize_t packed(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return j * (j + 1) // 2 + i


cdef double factorise(int size, const double* matrix, double* factor) noexcept nogil:
    """Write the Cholesky factor, and return the log-determinant. NaN unless positive definite."""
    cdef double total = 0
    cdef int i
    memcpy(factor, matrix, size * size * sizeof(double))
    if not cholesky(size, factor, size):
        return NAN
    for i in range(size):
        total += 2 * log(factor[i * size + i])
    return total


cdef inline double shortfall(const Figures* found, const Rule* rule, int size) noexcept nogil:
    """As ``tuning.Rule.shortfall``: at most 1 if the check passes."""
    if found.optimality > rule.max_residual:
        return found.optimality / rule.max_residual
    return max(
        found.optimality / rule.max_residual, sqrt(found.error_bound / (rule.max_error * size))
    )


cdef bint check(
    Workspace* space, const Rule* rule, bint swept, bint last, Figures* found
) noexcept nogil:
    """Measure ``space.A`` by inverting it. False if it is not positive definite.

    ``swept`` says that ``W`` is feasible. Unless it is the ``last``, a check that fails on the
    optimality does not bound the error.
    """
    cdef int size = <int>space.dual.size, info = 0, i, j, e, n_values = 0, n_slopes = size * size
    cdef const double* S = <const double*>space.dual.S
    cdef const double* penalties = <const double*>space.dual.penalties
    cdef Symmetric A = Symmetric(space.starts, space.index, space.values)
    cdef Symmetric G = Symmetric(space.starts + size + 1, space.index, space.values)
    cdef Sums sums
    cdef double value, slope, gap, largest = 0, magnitude = 0
    found.linear, found.logdet = 0, factorise(size, space.A, space.inverse)
    if isnan(found.logdet):
        return False
    dpotri("L", &size, space.inverse, &size, &info)  # inverse = np.triu(inv(A))
    for i in range(size):
        space.starts[i], space.starts[size + 1 + i] = n_values, n_slopes
        space.vector[i] = sqrt(space.A[i * size + i])
        largest = max(largest, space.A[i * size + i])
        for j in range(size):
            e = min(i, j) * size + max(i, j)
            value = space.A[e]
            slope = subgradient_entry(S[e] - space.inverse[e], value, penalties[e])
            space.index[n_slopes], space.values[n_slopes] = j, slope
            n_slopes += slope != 0
            if value != 0:
                space.index[n_values], space.values[n_values] = j, value
                n_values += 1
                found.linear += S[e] * value + penalties[e] * fabs(value)
                magnitude += fabs(value)
    space.starts[size], space.starts[2 * size + 1] = n_values, n_slopes
    sums = sum_entries(size, &A, &G, space.vector, space.deviations)
    found.optimality, found.n_nonzero = sums.violation / sums.norm, n_values
    if found.optimality > rule.max_residual and not last:
        found.error_bound, found.converged = INFINITY, False
        return True
    for i in range(size):
        add_product_row(&sums, i, size, &A, &G, space.vector, space.zeros)
    found.error_bound = error_bound(&sums, DBL_EPSILON * largest)
    if swept and not found.error_bound <= rule.max_error * size:  # W is a dual point too.
        gap = found.linear - found.logdet - size
        gap -= factorise(size, <double*>space.dual.W, space.values)
        if not isnan(gap):
            found.error_bound = min(found.error_bound, fabs(gap) + 4 * DBL_EPSILON * magnitude)
    found.converged = shortfall(found, rule, size) <= 1
    return True


cdef void read_precision(Workspace* space) noexcept nogil:
    """``A``, from the regressions, made symmetric by averaging."""
    cdef const Dual* dual = &space.dual
    cdef Py_ssize_t size = dual.size, j, k
    cdef double half
    memset(space.A, 0, size * size * sizeof(double))
    for j in range(size):
        space.A[j * size + j] = 1 / dual.variances[j]
        for k in range(dual.coefs[j].size):
            half = dual.coefs[j].value[k] / dual.variances[j] / 2
            space.A[j * size + dual.coefs[j].index[k]] -= half
            space.A[dual.coefs[j].index[k] * size + j] -= half


cdef bint write_regressions(Workspace* space) noexcept nogil:
    """The regressions that ``A`` stands for. False if memory ran out."""
    cdef Dual* dual = &space.dual
    cdef Py_ssize_t size = dual.size, i, j
    for j in range(size):
        dual.coefs[j].size, dual.variances[j] = 0, 1 / max(space.A[j * size + j], 1)
        for i in range(size):
            if i != j and space.A[j * size + i] != 0:
                if not append(&dual.coefs[j], i, -space.A[j * size + i] * dual.variances[j]):
                    return False
    return True


cdef void start_cold(Workspace* space) noexcept nogil:
    """As ``DualIterate.start_cold``."""
    cdef Dual* dual = &space.dual
    cdef Py_ssize_t size = dual.size, i, j
    cdef const double* S = <const double*>dual.S
    cdef const double* penalties = <const double*>dual.penalties
    cdef double* W = <double*>dual.W
    cdef double square
    for i in range(size):
        square = 0
        for j in range(size):
            if j != i and fabs(S[i * size + j]) > penalties[i * size + j]:
                square = max(square, 1 - penalties[i * size + j] / fabs(S[i * size + j]))
        space.vector[i], dual.variances[i] = sqrt(square), min(100 * (1 - square), 1)
        dual.coefs[i].size = 0
    for i in range(size):
        for j in range(size):
            W[i * size + j] = 1 if i == j else space.vector[i] * space.vector[j] * S[i * size + j]


cdef void predict(const Problem* problem, Workspace* space, double step) noexcept nogil:
    """``W`` and ``A`` on the line through the last two solutions, ``step`` past the last."""
    cdef Py_ssize_t size = space.dual.size, a, b, e
    cdef double* W = <double*>space.dual.W
    cdef double value
    for b in range(size):
        for a in range(b + 1):
            e = packed(space.members[a], space.members[b])
            value = problem.W[0][e] + step * (problem.W[0][e] - problem.W[1][e])
            W[a * size + b] = W[b * size + a] = value
            value = problem.A[0][e] + step * (problem.A[0][e] - problem.A[1][e])
            value = value if value * problem.A[0][e] > 0 else 0
            space.A[a * size + b] = space.A[b * size + a] = value


cdef bint check_start(
    const Problem* problem, Workspace* space, const Rule* rule, Figures* found
) noexcept nogil:
    """Measure the given start, and make ``W`` its inverse. False if it cannot serve."""
    cdef Py_ssize_t size = space.dual.size, a, b, i, j
    cdef const double* penalties = <const double*>space.dual.penalties
    cdef double* W = <double*>space.dual.W
    cdef double value
    for b in range(size):
        for a in range(b + 1):
            i, j = space.members[a], space.members[b]
            value = problem.start[packed(i, j)] * space.scales[i] * space.scales[j]
            if not fabs(value) < rule.singular or (value and penalties[a * size + b] == INFINITY):
                return False
            space.A[a * size + b] = space.A[b * size + a] = value
    if not check(space, rule, False, False, found):
        return False
    for b in range(size):
        for a in range(b + 1):
            value = sqrt(space.inverse[a * size + a] * space.inverse[b * size + b])
            W[a * size + b] = W[b * size + a] = space.inverse[a * size + b] / value
    return True


cdef bint make_feasible(Workspace* space, const Rule* rule, bint shrink) noexcept nogil:
    """Bring ``W`` within the penalty of ``S``: entry by entry, or by shrinking all towards ``S``.

    False if that would take it so near to ``S`` that a cold start is better.
    """
    cdef Py_ssize_t size = space.dual.size, e
    cdef const double* S = <const double*>space.dual.S
    cdef const double* penalties = <const double*>space.dual.penalties
    cdef double* W = <double*>space.dual.W
    cdef double share = 1
    for e in range(size * size if shrink else 0):
        if share * fabs(W[e] - S[e]) > penalties[e] > 0:
            share = penalties[e] / fabs(W[e] - S[e])
    for e in range(size * size):
        W[e] = S[e] + min(max(share * (W[e] - S[e]), -penalties[e]), penalties[e])
    return share >= rule.least_warm_share


cdef void record(Workspace* space, Figures* found, double began) noexcept nogil:
    cdef size_t k
    if space.trace != NULL:
        found.seconds = perf_counter() - began
        for k in range(sizeof(Figures) // sizeof(double)):
            if not append(space.trace, k, (<double*>found)[k]):
                space.trace.size, space.trace = 0, NULL
                return


cdef bint iterate(
    Problem* problem, Workspace* space, const Rule* rule, bint bold, Figures* found
) noexcept nogil:
    """Sweep until a check passes or ``max_iter`` is reached. False if definiteness is lost."""
    cdef Dual* dual = &space.dual
    cdef int size = <int>dual.size, j, n_iter = 0
    cdef double change, last = INFINITY, before = INFINITY, began = 0
    cdef bint valid
    if isnan(factorise(size, <double*>dual.W, space.inverse)):
        return False
    if space.trace != NULL:
        space.trace.size, began = 0, perf_counter()
    dual.omega = problem.omega if bold else 1
    while True:
        space.scratch.change = 0
        if serial_sweep(dual, &space.scratch) != OK:
            return False
        n_iter += 1
        change = sqrt(space.scratch.change / size)
        found[0], valid = Figures(NAN, NAN, NAN, NAN, size, n_iter, 0, 0), False
        for j in range(size):
            found.n_nonzero += dual.coefs[j].size
            if not dual.variances[j] * rule.singular > 1:
                return False
        if problem.lag * change <= 1 or n_iter == rule.max_iter:
            read_precision(space)
            valid = check(space, rule, True, n_iter == rule.max_iter, found)
            if valid and found.converged:
                problem.lag = min(problem.lag, 1.2 * shortfall(found, rule, size) / change)
            else:
                problem.lag = min(shortfall(found, rule, size) if valid else 4, 100) / change
            if not problem.lag < INFINITY:
                problem.lag = 0
        record(space, found, began)
        if found.converged or n_iter == rule.max_iter:
            problem.omega = dual.omega
            return valid
        if change >= before:  # No progress in two sweeps.
            bold, dual.omega = False, 1
        elif bold:
            dual.omega = better_omega(dual.omega, change / last)
        before, last = last, change


cdef bint solve_component(
    Problem* problem, Workspace* space, const Rule* rule, double alpha, Figures* found
) noexcept nogil:
    """Try the starts from the boldest to the safest. False if none leads to a precision."""
    cdef double step = NAN
    cdef int start
    cdef bint ready
    if problem.n_known == 2:
        step = (alpha - problem.alphas[0]) / (problem.alphas[0] - problem.alphas[1])
    for start in range(PREDICTED, CAREFUL + 1):
        ready = False
        if start == PREDICTED and fabs(step) <= 2:
            predict(problem, space, step)
            ready = make_feasible(space, rule, False) and write_regressions(space)
        elif start == SHRUNK and problem.n_known:
            predict(problem, space, 0)
            ready = make_feasible(space, rule, True) and write_regressions(space)
        elif start == SHRUNK and problem.start != NULL:
            if check_start(problem, space, rule, found):
                if found.converged:
                    found.n_iter = 1
                    return True
                ready = make_feasible(space, rule, True) and write_regressions(space)
        elif start >= COLD:
            start_cold(space)
            ready = True
        if ready and iterate(problem, space, rule, start != CAREFUL, found):
            return True
        if space.scratch.lasso.interrupted[0]:
            break
    return False


cdef inline void read_pair(
    const Problem* problem, const Workspace* space, Py_ssize_t i, Py_ssize_t j, double* S,
    double* penalty,
) noexcept nogil:
    """The covariance and the penalty of a pair ``i < j``, scaled as in ``Component``."""
    cdef double weight = problem.weights[packed(i, j)]
    S[0] = problem.correlations[packed(i, j)] * (space.shares[i] * space.shares[j])
    penalty[0] = weight if weight == INFINITY else weight * (space.roots[i] * space.roots[j])


cdef Py_ssize_t split(const Problem* problem, Workspace* space, double alpha) noexcept nogil:
    """Scale the variables and find their components. Returns the root of the largest."""
    cdef Py_ssize_t i, j, largest = 0
    cdef double S, penalty
    for j in range(problem.size):
        space.scales[j] = sqrt(problem.variances[j] + alpha * problem.weights[packed(j, j)])
        space.shares[j] = sqrt(problem.variances[j]) / space.scales[j]
        space.roots[j] = min(sqrt(alpha) / space.scales[j], 1e150)  # A product stays finite.
        space.parents[j], space.members[j] = j, 0
        for i in range(j):
            if space.parents[i] != space.parents[j]:
                read_pair(problem, space, i, j, &S, &penalty)
                if fabs(S) > penalty:
                    connect(space.parents, i, j)
    for j in range(problem.size):
        i = space.parents[j] = find_root(space.parents, j)
        space.members[i] += 1
        if space.members[i] > space.members[largest]:
            largest = i
    return largest


cdef void load_component(const Problem* problem, Workspace* space, Py_ssize_t root) noexcept nogil:
    cdef Py_ssize_t a, b, j, size = 0
    cdef double* S = <double*>space.dual.S
    cdef double* penalties = <double*>space.dual.penalties
    for j in range(root, problem.size):
        if space.parents[j] == root:
            space.members[size] = j
            space.deviations[size] = space.shares[j]
            size += 1
    space.dual.size = space.dual.stride = size
    for b in range(size):
        S[b * size + b], penalties[b * size + b] = 1, 0
        for a in range(b):
            read_pair(
                problem, space, space.members[a], space.members[b], &S[b * size + a],
                &penalties[b * size + a],
            )
            S[a * size + b], penalties[a * size + b] = S[b * size + a], penalties[b * size + a]


cdef void solve_problem(
    Problem* problem, Workspace* space, const Rule* rule, double alpha, Row* trace,
    double* precision, Figures* total,
) noexcept nogil:
    """Solve at one penalty. ``precision`` is packed, in the data's units, and zero on entry."""
    cdef Py_ssize_t root, a, b, e, i, j, size, largest = split(problem, space, alpha)
    cdef double* W = <double*>space.dual.W
    cdef Figures found
    total[0] = Figures(0, 0, 0, 0, 0, 1, 1, 0)
    for root in range(problem.size):
        if space.parents[root] != root:
            continue
        load_component(problem, space, root)
        size, space.trace = space.dual.size, trace if root == largest else NULL
        found = Figures(0, 0, 1, 0, 1, 1, 1, 0)
        if size == 1:
            W[0] = space.A[0] = 1
        elif not solve_component(problem, space, rule, alpha, &found):
            total.n_iter = problem.n_known = 0
            return
        for b in range(size):  # The older solution makes room: no other component reads these.
            j = space.members[b]
            for e in range(packed(0, j), packed(0, j + 1)):
                problem.W[1][e] = problem.A[1][e] = 0
            for a in range(b + 1):
                i = space.members[a]
                e = packed(i, j)
                problem.W[1][e], problem.A[1][e] = W[a * size + b], space.A[a * size + b]
                precision[e] = space.A[a * size + b] / space.scales[i] / space.scales[j]
            found.logdet -= 2 * log(space.scales[j])
        total.optimality = max(total.optimality, found.optimality)
        total.error_bound += found.error_bound
        total.linear += found.linear
        total.logdet += found.logdet
        total.n_nonzero += found.n_nonzero
        total.n_iter = max(total.n_iter, found.n_iter)
        total.converged = min(total.converged, found.converged)
    problem.W[0], problem.W[1] = problem.W[1], problem.W[0]
    problem.A[0], problem.A[1] = problem.A[1], problem.A[0]
    problem.alphas[0], problem.alphas[1] = alpha, problem.alphas[0]
    problem.n_known = min(problem.n_known + 1, 2)


cdef class SmallProblems:
    """Problems of these ``sizes``, with the state that carries each from a penalty to the next.

    ``correlations``, ``weights`` and ``start`` are packed. ``rule`` is a ``tuning.Rule``.
    """

    cdef Problem* problems
    cdef Workspace* spaces
    cdef Py_ssize_t count, n_entries
    cdef int n_threads, interrupted
    cdef Rule rule
    cdef object arrays

    def __cinit__(
        self, *, const int64_t[::1] sizes, const double[::1] correlations,
        const double[::1] weights, const double[::1] variances, const double[::1] start, rule,
        int n_threads,
    ):
        cdef Py_ssize_t k, t, largest = 0, first = 0, corner = 0
        cdef double[:, ::1] known = np.zeros((4, correlations.shape[0]))
        cdef Problem* problem
        self.count, self.n_entries = sizes.shape[0], correlations.shape[0]
        self.rule, n_threads = rule._asdict(), min(n_threads, self.count)
        self.problems = <Problem*>calloc(self.count, sizeof(Problem))
        self.spaces = <Workspace*>calloc(n_threads, sizeof(Workspace))
        if self.problems == NULL or self.spaces == NULL:
            raise MemoryError("Out of memory for small problems.")
        self.n_threads = n_threads
        for k in range(self.count):
            problem = &self.problems[k]
            problem.size, problem.variances = sizes[k], &variances[first]
            problem.correlations, problem.weights = &correlations[corner], &weights[corner]
            if start is not None:
                problem.start = &start[corner]
            problem.W[0], problem.W[1] = &known[0, corner], &known[1, corner]
            problem.A[0], problem.A[1] = &known[2, corner], &known[3, corner]
            problem.omega, problem.lag = self.rule.omega, 0.6 / self.rule.max_residual
            first, corner = first + sizes[k], corner + packed(0, sizes[k])
            largest = max(largest, sizes[k])
        self.arrays = [correlations, weights, variances, start, known]
        for t in range(n_threads):
            self.allocate(&self.spaces[t], largest)

    cdef int allocate(self, Workspace* space, Py_ssize_t size) except -1:
        cdef Py_ssize_t square = size * size
        cdef double[::1] doubles = np.zeros(N_MATRICES * square + N_VECTORS * size + 1)
        cdef int32_t[::1] integers = np.empty(2 * square + 2 * size + 1, np.int32)
        cdef int64_t[::1] starts = np.empty(2 * size + 2, np.int64)
        cdef double* vectors = &doubles[0]
        cdef double* matrices = vectors + N_VECTORS * size
        cdef Rows coefs = Rows(size)
        self.arrays.append((doubles, integers, starts, coefs))
        if not allocate_scratch(&space.scratch, size, sizeof(double)):
            raise MemoryError("Out of memory for small problems.")
        space.scratch.lasso.interrupted = &self.interrupted
        space.dual = Dual(
            size=size, stride=size, first_row=0, S=matrices, penalties=matrices + square,
            roots=NULL, W=matrices + 2 * square, coefs=coefs.rows, variances=vectors, omega=1,
            accuracy=self.rule.accuracy, noise=2 * DBL_EPSILON,
        )
        space.A, space.inverse = matrices + 3 * square, matrices + 4 * square
        space.values, space.starts = matrices + 5 * square, &starts[0]
        space.scales, space.roots = vectors + size, vectors + 2 * size
        space.deviations, space.vector = vectors + 3 * size, vectors + 4 * size
        space.zeros, space.shares = vectors + 5 * size, vectors + 6 * size
        space.parents = &integers[0]
        space.members, space.index = &integers[size], &integers[2 * size]
        return 0

    def __dealloc__(self):
        cdef int t
        for t in range(self.n_threads):
            release_scratch(&self.spaces[t].scratch)
        free(self.spaces)
        free(self.problems)

    def solve(self, const double[::1] alphas, bint traced):
        """Solve every problem at each of the ``alphas``, going on from the last call.

        Returns the packed precisions, by alpha, and the ``Figures``, by alpha and problem. If
        ``traced``, the third result has the ``Figures`` of each sweep of the first problem's
        largest component at the last alpha, on its own scale. Unchecked figures are NaN.
        """
        cdef Py_ssize_t k, at, last, entries, done = 0, width = sizeof(Figures) // sizeof(double)
        cdef double[:, ::1] precisions = np.zeros((alphas.shape[0], self.n_entries))
        cdef double[:, :, ::1] figures = np.zeros((alphas.shape[0], self.count, width))
        cdef Rows trace = Rows(1)
        while done < self.count:
            last, entries = done, 0
            while last < self.count and entries < ENTRIES_BETWEEN_SIGNALS * self.n_threads:
                entries += packed(0, self.problems[last].size) * alphas.shape[0]
                last += 1
            for k in prange(done, last, nogil=True, num_threads=self.n_threads, schedule="dynamic"):
                for at in range(alphas.shape[0]):
                    if not self.interrupted:
                        solve_problem(
                            &self.problems[k], &self.spaces[threadid()], &self.rule, alphas[at],
                            trace.rows if traced and k == 0 else NULL,
                            &precisions[at, self.problems[k].weights - self.problems[0].weights],
                            <Figures*>&figures[at, k, 0],
                        )
            if self.interrupted:
                raise_pending()
            check_interrupt()
            done = last
        return precisions.base, figures.base, trace.entries()[2].reshape(-1, width)


def packed_entries(const int64_t[::1] sizes):
    """The rows and the columns of the packed entries of problems that have these ``sizes``."""
    cdef Py_ssize_t i, j, k, e = 0, first = 0
    for k in range(sizes.shape[0]):
        e += packed(0, sizes[k])
    result = np.empty(e, np.int32), np.empty(e, np.int32)
    cdef int32_t[::1] rows = result[0], columns = result[1]
    e = 0
    for k in range(sizes.shape[0]):
        for j in range(first, first + sizes[k]):
            for i in range(first, j + 1):
                rows[e], columns[e] = i, j
                e += 1
        first += sizes[k]
    return result
