"""Small problems, each solved along a list of penalties on one thread, without the GIL.

This is all of a fit, for problems where a Python call for each step would cost more than the
arithmetic: rescale, split into components, sweep each with the column relaxation, and check it.
``W`` and ``A`` are kept from one penalty to the next, and the next start is predicted from them.

A symmetric matrix is *packed* here: entry ``(i, j)`` with ``i <= j`` is at ``j (j + 1) / 2 + i``.
Several problems lie one after another in the same arrays.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from ...._lasso.gram cimport release_lasso
from ...._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from ..._linalg.pairs cimport connect, find_root
from ..._linalg.rows cimport Row, Rows
from .component cimport Figures, Problem, Rule, Workspace, packed, solve_component

# Lower than the general driver's, since most solves here start warm and take a sweep or two.
cdef double FIRST_OMEGA = 1.3
# The optimality that is expected for each unit of a sweep's change, until a check measures it.
cdef double FIRST_LAG = 0.6

cdef enum:
    N_MATRICES = 8  # Squares of doubles in a workspace,
    N_VECTORS = 7  # and rows of them.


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
    cdef double* S = space.S
    cdef double* penalties = space.penalties
    for j in range(root, problem.size):
        if space.parents[j] == root:
            space.members[size] = j
            space.deviations[size] = space.shares[j]
            size += 1
    space.size = size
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
    cdef double* W = space.W
    cdef Figures found
    total[0] = Figures(0, 0, 0, 0, 0, 1, 1, 0)
    for root in range(problem.size):
        if space.parents[root] != root:
            continue
        load_component(problem, space, root)
        size, space.trace = space.size, trace if root == largest else NULL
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

    ``correlations``, ``weights`` and ``start`` are packed. ``rule`` is a ``Rule`` as a dict.
    """

    cdef Problem* problems
    cdef Workspace* spaces
    cdef Py_ssize_t count, n_entries
    cdef int n_threads
    cdef Watch watch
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
        self.rule, n_threads = rule, min(n_threads, self.count)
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
            problem.omega, problem.lag = FIRST_OMEGA, FIRST_LAG / self.rule.max_residual
            first, corner = first + sizes[k], corner + packed(0, sizes[k])
            largest = max(largest, sizes[k])
        self.arrays = [correlations, weights, variances, start, known]
        for t in range(n_threads):
            self.allocate(&self.spaces[t], largest)

    cdef int allocate(self, Workspace* space, Py_ssize_t size) except -1:
        cdef Py_ssize_t square = size * size
        cdef double[::1] doubles = np.empty(N_MATRICES * square + N_VECTORS * size + 1)
        cdef int32_t[::1] integers = np.empty(2 * square + 3 * size + 1, np.int32)
        cdef int64_t[::1] starts = np.empty(2 * size + 2, np.int64)
        cdef double* vectors = &doubles[0]
        cdef double* matrices = vectors + N_VECTORS * size
        self.arrays.append((doubles, integers, starts))
        space.lasso.watch = &self.watch
        space.S, space.penalties, space.W = matrices, matrices + square, matrices + 2 * square
        space.coefs, space.variances = matrices + 4 * square, vectors
        space.A, space.before = matrices + 3 * square, matrices + 5 * square
        space.values, space.starts = matrices + 6 * square, &starts[0]
        space.scales, space.roots = vectors + size, vectors + 2 * size
        space.deviations, space.vector = vectors + 3 * size, vectors + 4 * size
        space.zeros, space.shares = vectors + 5 * size, vectors + 6 * size
        memset(space.zeros, 0, size * sizeof(double))
        space.parents, space.order = &integers[0], &integers[2 * size]
        space.members, space.index = &integers[size], &integers[3 * size]
        return 0

    def __dealloc__(self):
        cdef int t
        for t in range(self.n_threads):
            release_lasso(&self.spaces[t].lasso)
        free(self.spaces)
        free(self.problems)

    def solve(self, const double[::1] alphas, bint traced):
        """Solve every problem at each of the ``alphas``, going on from the last call.

        Returns the packed precisions, by alpha, and the ``Figures``, by alpha and problem. If
        ``traced``, the third result has the ``Figures`` of each sweep of the first problem's
        largest component at the last alpha, on its own scale. Unchecked figures are NaN.
        """
        cdef Py_ssize_t k, at, width = sizeof(Figures) // sizeof(double)
        cdef double[:, ::1] precisions = np.zeros((alphas.shape[0], self.n_entries))
        cdef double[:, :, ::1] figures = np.zeros((alphas.shape[0], self.count, width))
        cdef Rows trace = Rows(1)
        for k in prange(self.count, nogil=True, num_threads=self.n_threads, schedule="dynamic"):
            for at in range(alphas.shape[0]):
                if not is_interrupted(&self.watch):
                    solve_problem(
                        &self.problems[k], &self.spaces[threadid()], &self.rule, alphas[at],
                        trace.rows if traced and k == 0 else NULL,
                        &precisions[at, self.problems[k].weights - self.problems[0].weights],
                        <Figures*>&figures[at, k, 0],
                    )
        raise_if_interrupted(&self.watch)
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
