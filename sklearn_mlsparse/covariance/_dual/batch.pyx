"""Many small components at once, each solved by the column relaxation on one thread."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport NAN, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dpotri

from .._linalg.blas cimport cholesky
from .columns cimport Dual, Scratch, allocate_scratch, release_scratch, serial_sweep
from .._linalg.lasso cimport OK
from .residual cimport violation
from .._linalg.rows cimport Row, Rows

cdef enum:
    COMPONENTS_BETWEEN_SIGNALS = 16  # On each thread.
    N_FIGURES = 6

cdef enum:  # The columns of the result.
    OPTIMALITY, EXCESS, LINEAR, LOGDET, N_ITER, CONVERGED


ctypedef struct Rule:
    double tol
    double allowed  # The error of the objective, for each variable.
    double singular
    int max_iter


cdef double factorised_logdet(int size, const double* matrix, double* factor) noexcept nogil:
    """NaN if the matrix is not positive definite."""
    cdef double total = 0
    cdef int i
    memcpy(factor, matrix, size * size * sizeof(double))
    if not cholesky(size, factor, size):
        return NAN
    for i in range(size):
        total += 2 * log(factor[i * size + i])
    return total


cdef void read_precision(const Dual* dual, double* A) noexcept nogil:
    cdef Py_ssize_t size = dual.size, j, k
    cdef double half
    memset(A, 0, size * size * sizeof(double))
    for j in range(size):
        A[j * size + j] = 1 / dual.variances[j]
        for k in range(dual.coefs[j].size):
            half = dual.coefs[j].value[k] / dual.variances[j] / 2
            A[j * size + dual.coefs[j].index[k]] -= half
            A[dual.coefs[j].index[k] * size + j] -= half


cdef bint check(
    const Dual* dual, const double* deviations, const double* A, double* work, double* figures
) noexcept nogil:
    """Measure ``A`` as ``Check`` describes. False if it is not positive definite."""
    cdef int size = <int>dual.size, info = 0, i, j, e
    cdef const double* S = <const double*>dual.S
    cdef const double* penalties = <const double*>dual.penalties
    cdef double total = 0, norm = 0, copies, error, scale
    figures[LOGDET] = factorised_logdet(size, A, work)
    if figures[LOGDET] != figures[LOGDET]:
        return False
    dpotri("L", &size, work, &size, &info)
    figures[EXCESS] = figures[LINEAR] = 0
    for i in range(size):
        for j in range(i, size):
            e, copies, scale = i * size + j, 1 if i == j else 2, deviations[i] * deviations[j]
            error = violation(S[e] - work[e], A[e], penalties[e])
            total += copies * error / scale
            figures[EXCESS] += copies * error * error * A[i * size + i] * A[j * size + j]
            if A[e] != 0:
                norm += copies * fabs(A[e]) * scale
                figures[LINEAR] += copies * (S[e] * A[e] + penalties[e] * fabs(A[e]))
    figures[OPTIMALITY] = total / norm
    return True


cdef void start_cold(const Dual* dual, double* factor) noexcept nogil:
    """As ``DualIterate.start_cold``."""
    cdef Py_ssize_t size = dual.size, i, j
    cdef const double* S = <const double*>dual.S
    cdef const double* penalties = <const double*>dual.penalties
    cdef double* W = <double*>dual.W
    for i in range(size):
        factor[i], dual.variances[i], dual.coefs[i].size = 0, 1, 0
        for j in range(size):
            if j != i and fabs(S[i * size + j]) > penalties[i * size + j]:
                factor[i] = max(factor[i], 1 - penalties[i * size + j] / fabs(S[i * size + j]))
        factor[i] = sqrt(factor[i])
    for i in range(size):
        for j in range(size):
            W[i * size + j] = 1 if i == j else factor[i] * factor[j] * S[i * size + j]


cdef bint solve_one(
    const Dual* dual, Scratch* scratch, const Rule* rule, const double* deviations, double* A,
    double* work, double* figures,
) noexcept nogil:
    """False if it ends with no positive definite ``A``."""
    cdef int size = <int>dual.size, j, n_iter = 0
    cdef double gap
    cdef bint valid = False
    start_cold(dual, work)
    if not factorised_logdet(size, <double*>dual.W, work) > -1e300:
        return False
    while n_iter < rule.max_iter and not figures[CONVERGED]:
        n_iter += 1
        scratch.change = 0
        if serial_sweep(dual, scratch) != OK:
            return False
        for j in range(size):
            if not dual.variances[j] * rule.singular > 1:
                return False
        if scratch.change <= size * rule.tol * rule.tol or n_iter == rule.max_iter:
            read_precision(dual, A)
            valid = check(dual, deviations, A, work, figures)
            if valid and figures[OPTIMALITY] <= rule.tol:
                gap = figures[EXCESS]
                if gap > rule.allowed * size:
                    gap = figures[LINEAR] - figures[LOGDET] - size
                    gap -= factorised_logdet(size, <double*>dual.W, work)
                figures[CONVERGED] = gap <= rule.allowed * size
    figures[N_ITER] = n_iter
    return valid


def solve_batch(
    const int64_t[::1] sizes,
    const double[::1] S,
    const double[::1] penalties,
    const double[::1] deviations,
    double tol,
    double objective_share,
    double accuracy,
    double singular,
    int max_iter,
    int n_threads,
):
    """Solve components whose square matrices lie one after another in ``S`` and ``penalties``.

    Returns their precisions laid out likewise, and a row for each: the fields of a ``Check``, the
    sweeps, and whether it converged. The sweeps are 0 where the method failed.
    """
    cdef Py_ssize_t count = sizes.shape[0], largest = np.max(sizes), done = 0, last, c, t
    cdef const int64_t[::1] firsts = np.cumsum(sizes) - sizes
    cdef const int64_t[::1] corners = np.cumsum(np.square(sizes)) - np.square(sizes)
    cdef double[::1] A = np.zeros(S.shape[0])
    cdef double[:, ::1] figures = np.zeros((count, N_FIGURES))
    cdef double[:, :, ::1] work = np.empty((n_threads, 3, largest * largest + 8))
    cdef Rows coefs = Rows(n_threads * largest)
    cdef Row* rows = coefs.rows
    cdef Rule rule = Rule(tol, objective_share * tol, singular, max_iter)
    cdef Scratch* scratch = <Scratch*>calloc(n_threads, sizeof(Scratch))
    cdef Dual* duals = <Dual*>calloc(n_threads, sizeof(Dual))
    try:
        for t in range(n_threads):
            if scratch == NULL or duals == NULL or not allocate_scratch(&scratch[t], largest, 8):
                raise MemoryError("Out of memory for small components.")
        while done < count:
            last = min(done + COMPONENTS_BETWEEN_SIGNALS * n_threads, count)
            for c in prange(done, last, nogil=True, num_threads=n_threads, schedule="dynamic"):
                t = threadid()
                duals[t] = Dual(
                    sizes[c], sizes[c], &S[corners[c]], &penalties[corners[c]], NULL,
                    &work[t, 0, 0], rows + t * largest, &work[t, 1, 0], 1, accuracy, 5e-16,
                )
                if not solve_one(
                    &duals[t], &scratch[t], &rule, &deviations[firsts[c]], &A[corners[c]],
                    &work[t, 2, 0], &figures[c, 0],
                ):
                    figures[c, N_ITER] = 0
            done = last
            PyErr_CheckSignals()
    finally:
        for t in range(n_threads if scratch != NULL else 0):
            release_scratch(&scratch[t])
        free(scratch)
        free(duals)
    return A.base, figures.base
