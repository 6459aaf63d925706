"""One small component at one penalty: start it, sweep it, and check it, all in float64."""

from cpython.time cimport perf_counter
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from ...._lasso.gram cimport OK, factor_support, reset_lasso, subtract_step
from ..._linalg.optimality cimport (
    Sums, Symmetric, add_product_row, certify, error_bound, subgradient_entry, sum_entries,
    with_duality_gap,
)
from ..._linalg.rows cimport append
from ..pace cimport Pace, adapt, start_pace
from ..regression cimport Regression, regress


cdef extern from "component.h" nogil:
    double relax_whole_row(
        double*, Py_ssize_t, const double*, const double*, const double*, const double*, double
    )
    double eliminate(Py_ssize_t, Py_ssize_t, double*, double*, bint)

# After so many sweeps, momentum takes over from over-relaxation. It is the slower on easy problems,
# and up to four times the faster on smooth data at a weak penalty, whose support settles slowly.
cdef int MOMENTUM_AFTER = 16

cdef enum Start:  # In the order in which they are tried.
    PREDICTED, SHRUNK, COLD, CAREFUL


cdef void copy_padded(Workspace* space, const double* matrix, double* out) noexcept nogil:
    """Copy a matrix to one of the lasso's, which have a longer stride."""
    cdef Py_ssize_t i, size = space.size, stride = space.lasso.stride
    memset(out, 0, size * stride * sizeof(double))
    for i in range(size):
        memcpy(out + i * stride, matrix + i * size, size * sizeof(double))


cdef double log_determinant(Workspace* space, const double* matrix, bint invert) noexcept nogil:
    """NaN unless ``matrix`` is positive definite. With ``invert``, ``inverse`` then reads it."""
    copy_padded(space, matrix, space.lasso.factor)
    return eliminate(space.size, space.lasso.stride, space.lasso.factor, space.lasso.step, invert)


cdef inline double inverse(const Workspace* space, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return -space.lasso.factor[min(i, j) * space.lasso.stride + max(i, j)]


cdef inline double shortfall(const Figures* found, const Rule* rule, int size) noexcept nogil:
    return certify(found.optimality, found.error_bound, rule.max_residual, rule.max_error * size)


cdef bint check(
    Workspace* space, const Rule* rule, bint swept, bint last, Figures* found
) noexcept nogil:
    """Measure ``space.A`` by inverting it. False if it is not positive definite.

    ``swept`` says that ``W`` is feasible. Unless it is the ``last``, a check that fails on the
    optimality does not bound the error.
    """
    cdef int size = space.size, i, j, e, n_values = 0, n_slopes = size * size
    cdef const double* S = space.S
    cdef const double* penalties = space.penalties
    cdef Symmetric A = Symmetric(space.starts, space.index, space.values)
    cdef Symmetric G = Symmetric(space.starts + size + 1, space.index, space.values)
    cdef Sums sums
    cdef double value, slope, gap, linear = 0, largest = 0, magnitude = 0
    found.logdet = log_determinant(space, space.A, True)
    if isnan(found.logdet):
        return False
    for i in range(size):
        space.starts[i], space.starts[size + 1 + i] = n_values, n_slopes
        space.vector[i] = sqrt(space.A[i * size + i])
        largest = max(largest, space.A[i * size + i])
        for j in range(size):
            e = i * size + j
            value = space.A[e]
            slope = subgradient_entry(S[e] - inverse(space, i, j), value, penalties[e])
            space.index[n_slopes], space.values[n_slopes] = j, slope
            n_slopes += slope != 0
            if value != 0:
                space.index[n_values], space.values[n_values] = j, value
                n_values += 1
                linear += S[e] * value + penalties[e] * fabs(value)
                magnitude += fabs(value)
    space.starts[size], space.starts[2 * size + 1] = n_values, n_slopes
    sums = sum_entries(size, &A, &G, space.vector, space.deviations)
    found.optimality, found.linear, found.n_nonzero = sums.violation / sums.norm, linear, n_values
    if found.optimality > rule.max_residual and not last:
        found.error_bound, found.converged = INFINITY, False
        return True
    for i in range(size):
        add_product_row(&sums, i, size, &A, &G, space.vector, space.zeros)
    found.error_bound = error_bound(&sums, DBL_EPSILON * largest)
    if swept and not found.error_bound <= rule.max_error * size:  # W is a dual point too.
        gap = found.linear - found.logdet - size - log_determinant(space, space.W, False)
        found.error_bound = with_duality_gap(found.error_bound, gap, magnitude, DBL_EPSILON)
    found.converged = shortfall(found, rule, size) <= 1
    return True


cdef void read_precision(Workspace* space) noexcept nogil:
    """``A``, from the regressions, made symmetric by averaging."""
    cdef Py_ssize_t size = space.size, i, j
    for j in range(size):
        space.A[j * size + j] = 1 / space.variances[j]
        for i in range(j):
            space.A[i * size + j] = space.A[j * size + i] = -0.5 * (
                space.coefs[j * size + i] * space.A[j * size + j]
                + space.coefs[i * size + j] * space.A[i * size + i]
            )


cdef void write_regressions(Workspace* space) noexcept nogil:
    """The regressions that ``A`` stands for."""
    cdef Py_ssize_t size = space.size, i, j
    for j in range(size):
        space.variances[j] = 1 / max(space.A[j * size + j], 1)
        for i in range(size):
            space.coefs[j * size + i] = -space.A[j * size + i] * space.variances[j]
        space.coefs[j * size + j] = 0


cdef void start_cold(Workspace* space) noexcept nogil:
    """As ``DualIterate.start_cold``."""
    cdef Py_ssize_t size = space.size, i, j
    cdef const double* S = space.S
    cdef double* D = space.vector
    cdef double least
    memset(space.coefs, 0, size * size * sizeof(double))
    for i in range(size):
        least = 1  # The least ratio of a penalty to its entry of S, off the diagonal.
        for j in range(i * size, (i + 1) * size):
            if least * fabs(S[j]) > space.penalties[j] and j != i * size + i:
                least = space.penalties[j] / fabs(S[j])
        D[i], space.variances[i] = sqrt(1 - least), min(100 * least, 1)
    for i in range(size):
        for j in range(size):
            space.W[i * size + j] = 1 if i == j else D[i] * D[j] * S[i * size + j]


cdef void predict(const Problem* problem, Workspace* space, double step) noexcept nogil:
    """``W`` and ``A`` on the line through the last two solutions, ``step`` past the last."""
    cdef Py_ssize_t size = space.size, a, b, e
    cdef double* W = space.W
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
    cdef Py_ssize_t size = space.size, a, b, i, j
    cdef const double* penalties = space.penalties
    cdef double* W = space.W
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
            value = sqrt(inverse(space, a, a) * inverse(space, b, b))
            W[a * size + b] = W[b * size + a] = inverse(space, a, b) / value
    return True


cdef bint make_feasible(Workspace* space, const Rule* rule, bint shrink) noexcept nogil:
    """Bring ``W`` within the penalty of ``S``: entry by entry, or by shrinking all towards ``S``.

    False if that would take it so near to ``S`` that a cold start is better.
    """
    cdef Py_ssize_t size = space.size, e
    cdef const double* S = space.S
    cdef const double* penalties = space.penalties
    cdef double* W = space.W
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


cdef double relax_column(
    Workspace* space, const Rule* rule, int j, double omega, bint is_slow
) noexcept nogil:
    """Solve a column's lasso, and update ``W``. Returns the squared change, or NaN if it failed.

    Whole rows are so short here that choosing variables for the lasso would cost more than it
    saves. So the lasso has them all, with an infinite penalty that keeps ``j`` itself out.
    """
    cdef Lasso* lasso = &space.lasso
    cdef Py_ssize_t i, size = space.size, stride = lasso.stride
    cdef const double* s = space.S + j * size
    cdef const double* penalty = space.penalties + j * size
    cdef double* w = lasso.gram + j * stride
    cdef Regression fit = Regression(space.variances[j], space.variances[j], 0, 0)
    cdef double change
    memcpy(lasso.coef, space.coefs + j * size, size * sizeof(double))
    memcpy(lasso.slope, s, size * sizeof(double))
    memcpy(lasso.penalty, penalty, size * sizeof(double))
    lasso.penalty[j], lasso.n_active = INFINITY, -1
    subtract_step(lasso, lasso.coef)
    if is_slow and not factor_support(lasso):  # Coordinate descent would be slow too.
        return NAN
    if regress(lasso, s, rule.accuracy, 2 * DBL_EPSILON, &fit) != OK:
        return NAN
    memcpy(space.coefs + j * size, lasso.coef, size * sizeof(double))
    lasso.slope[j] = 0
    change = relax_whole_row(w, size, s, penalty, lasso.coef, lasso.slope, omega)
    for i in range(size):
        lasso.gram[i * stride + j] = w[i]
    space.variances[j] = fit.variance
    return change if fit.variance * rule.singular > 1 else NAN


cdef void add_momentum(Workspace* space, int n_steps) noexcept nogil:
    """Nesterov's step from the last two ``W``, within the bounds, and a new random order.

    With a fixed order of the columns the steps would diverge.
    """
    cdef Py_ssize_t size = space.size, i, j, e
    cdef double* w
    cdef double value, share = min(n_steps / (n_steps + 3.0), 0.9)
    cdef uint64_t state = n_steps
    for i in range(size):
        w = space.lasso.gram + i * space.lasso.stride
        for j in range(size):
            e = i * size + j
            value = w[j] - space.S[e] + (share * (w[j] - space.before[e]) if n_steps else 0)
            space.before[e] = w[j]
            w[j] = space.S[e] + min(max(value, -space.penalties[e]), space.penalties[e])
        state = state * 6364136223846793005ULL + 1442695040888963407ULL  # Knuth's generator.
        j = (state >> 32) * (i + 1) >> 32
        space.order[i], space.order[j] = space.order[j], space.order[i]


cdef bint iterate(
    Problem* problem, Workspace* space, const Rule* rule, bint bold, Figures* found
) noexcept nogil:
    """Sweep until a check passes or ``max_iter`` is reached. False if definiteness is lost."""
    cdef Lasso* lasso = &space.lasso
    cdef int size = space.size, j, n_nonzero, n_iter = 0
    cdef double change, began = 0
    cdef Pace pace = start_pace(problem.omega, 2) if bold else start_pace(1, 1)
    cdef int n_steps = 0, n_plain = 1 if problem.is_slow else MOMENTUM_AFTER
    cdef bint valid
    if isnan(log_determinant(space, space.W, False)):
        return False
    copy_padded(space, space.W, lasso.gram)
    if space.trace != NULL:
        space.trace.size, began = 0, perf_counter()
    for j in range(size):
        space.order[j] = j
    while True:
        if bold and n_iter + 1 >= n_plain:
            add_momentum(space, n_steps)
            n_steps += 1
        n_iter, change = n_iter + 1, 0
        for j in range(size):
            change += relax_column(
                space, rule, space.order[j], 1 if n_steps else pace.omega, n_steps > 0
            )
            if isnan(change):
                return False
        change = sqrt(change / size)
        n_nonzero = size
        for j in range(size * size if space.trace != NULL else 0):
            n_nonzero += space.coefs[j] != 0
        found[0], valid = Figures(NAN, NAN, NAN, NAN, n_nonzero, n_iter, 0, 0), False
        if problem.lag * change <= 1 or n_iter == rule.max_iter:
            for j in range(size):
                memcpy(space.W + j * size, lasso.gram + j * lasso.stride, size * sizeof(double))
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
            problem.omega, problem.is_slow = pace.omega, n_iter >= MOMENTUM_AFTER
            return valid
        if not n_steps:
            adapt(&pace, change)


cdef bint solve_component(
    Problem* problem, Workspace* space, const Rule* rule, double alpha, Figures* found
) noexcept nogil:
    """Try the starts from the boldest to the safest. False if none leads to a precision."""
    cdef double step = NAN
    cdef int start
    cdef bint ready
    if not reset_lasso(&space.lasso, space.size):
        return False
    space.lasso.size = space.size
    if problem.n_known == 2:
        step = (alpha - problem.alphas[0]) / (problem.alphas[0] - problem.alphas[1])
    for start in range(PREDICTED, CAREFUL + 1):
        ready = False
        if start == PREDICTED and fabs(step) <= 2:
            predict(problem, space, step)
            ready = make_feasible(space, rule, False)
        elif start == SHRUNK and problem.n_known:
            predict(problem, space, 0)
            ready = make_feasible(space, rule, True)
        elif start == SHRUNK and problem.start != NULL:
            if check_start(problem, space, rule, found):
                if found.converged:
                    found.n_iter = 1
                    return True
                ready = make_feasible(space, rule, True)
        elif start >= COLD:
            start_cold(space)
            ready = True
        if ready and start < COLD:
            write_regressions(space)
        if ready and iterate(problem, space, rule, start != CAREFUL, found):
            return True
        if space.lasso.watch.tripped:
            break
    return False
