"""The column relaxation: block ascent on the dual, ``max logdet W`` with ``|W - S| <= penalty``.

``W`` has a unit diagonal. For column ``j`` it solves the lasso
``min b'W_11 b / 2 - s_j'b + |penalty_j * b|_1`` and sets ``w_j = W_11 b``. The lasso starts on the
column's last support, and takes in the largest violators until there are none.

Columns go in chunks. A thread keeps its chunk's new rows in a panel, so ``W`` is only read while
chunks are solved and only written between them, and the result does not depend on timing.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from .._linalg.lasso cimport (
    NOT_POSITIVE_DEFINITE, OK, OUT_OF_MEMORY, Lasso, Status, lasso_violation, raise_pending,
    release_lasso, reset_lasso, solve_lasso, start_slope,
)
from .._linalg.rows cimport Row, Rows, reserve

cdef extern from "columns.h" nogil:
    void combine_rows(void*, Py_ssize_t, Py_ssize_t, void**, const double*)
    void gather_row(const void*, Py_ssize_t, const int32_t*, double*)
    void scale_row(void*, Py_ssize_t, const void*, double)
    Py_ssize_t find_violators(
        const void*, Py_ssize_t, const void*, const void*, double, double, int32_t*
    )
    double relax_row(void*, Py_ssize_t, const void*, const void*, const void*, double, double)
    void write_transposed(void*, Py_ssize_t, Py_ssize_t, const void*, Py_ssize_t)

cdef enum:
    MIN_GROWTH = 16  # A lasso may always take in this many variables, and else may double.

cdef double NEAR_BOUND = 0.995  # Entries past this share of their penalty start in the lasso.

CHUNK_SIZE = CHUNK


cdef bint allocate_scratch(Scratch* scratch, Py_ssize_t stride, size_t item_size) noexcept nogil:
    """Fill a zeroed ``Scratch``. False if memory ran out."""
    stride = (stride + 15) // 16 * 16 + 16
    scratch.block = calloc(stride * ((CHUNK + 1) * item_size + 25) + 64, 1)
    if scratch.block == NULL:
        return False
    scratch.panel = <void*>((<size_t>scratch.block + 63) // 64 * 64)
    scratch.penalty = <char*>scratch.panel + CHUNK * stride * item_size
    scratch.weights = <double*>(<char*>scratch.penalty + stride * item_size)
    scratch.rows = <void**>(scratch.weights + stride)
    scratch.members = <int32_t*>(scratch.rows + stride)
    scratch.found = scratch.members + stride
    scratch.is_member = <char*>(scratch.found + stride)
    return True


cdef void release_scratch(Scratch* scratch) noexcept nogil:
    release_lasso(&scratch.lasso)
    free(scratch.block)
    scratch.block = NULL


cdef inline floating* current_row(
    const Dual* dual, floating* panel, Py_ssize_t first, Py_ssize_t j, Py_ssize_t i
) noexcept nogil:
    """Row ``i`` while column ``j`` is solved. In a row of ``W``, entries ``first:j`` are stale."""
    if first <= i < j:
        return panel + (i - first) * dual.stride
    return <floating*>dual.W + i * dual.stride


cdef Py_ssize_t admit(
    Scratch* scratch, Py_ssize_t size, Py_ssize_t n_found, const floating* w, const floating* s,
    const floating* penalty,
) noexcept nogil:
    """Add the worst of ``found`` to the ``size`` members, and return how many there are then."""
    cdef Py_ssize_t i, k, above, count = 0, limit = max(size, MIN_GROWTH)
    cdef double low = INFINITY, high = -INFINITY, middle
    cdef double* excess = scratch.weights
    for k in range(n_found):
        i = scratch.found[k]
        if not scratch.is_member[i]:
            scratch.found[count] = <int32_t>i
            excess[count] = fabs(s[i] - w[i]) - penalty[i]
            low, high = min(low, excess[count]), max(high, excess[count])
            count += 1
    above = count
    for k in range(30):  # Bisect for a cut that leaves between half the limit and the limit.
        if above <= limit and (k == 0 or 2 * above >= limit):
            break
        middle, above = (low + high) / 2, 0
        for i in range(count):
            above += excess[i] >= middle
        if 2 * above >= limit:
            low = middle
        else:
            high = middle
    limit += size
    for k in range(count):
        if excess[k] >= low and size < limit:
            scratch.members[size] = scratch.found[k]
            scratch.is_member[scratch.found[k]] = True
            size += 1
    return size


cdef void gather_gram(
    const Dual* dual, Scratch* scratch, floating* panel, Py_ssize_t first, Py_ssize_t j,
    Py_ssize_t size,
) noexcept nogil:
    """Extend the lasso's Gram matrix to ``size`` members."""
    cdef Lasso* lasso = &scratch.lasso
    cdef Py_ssize_t a, b, i, stride = lasso.stride
    cdef double* gram = lasso.gram
    cdef const floating* row
    for a in range(lasso.size, size):
        row = current_row(dual, panel, first, j, scratch.members[a])
        gather_row(row, a + 1, scratch.members, gram + a * stride)
    for b in range(size):
        i = scratch.members[b]
        if first <= i < j:
            row = panel + (i - first) * dual.stride
            for a in range(max(b, lasso.size), size):
                gram[a * stride + b] = row[scratch.members[a]]
        for a in range(max(b + 1, lasso.size), size):
            gram[b * stride + a] = gram[a * stride + b]
        for a in range(size, (size + 7) // 8 * 8):
            gram[b * stride + a] = 0
    lasso.size = size


cdef bint keep_regression(Row* coefs, const Scratch* scratch) noexcept nogil:
    cdef Py_ssize_t a
    coefs.size = 0
    for a in range(scratch.lasso.size):
        if scratch.lasso.coef[a] != 0:
            if not reserve(coefs, coefs.size + 1):
                return False
            coefs.index[coefs.size] = scratch.members[a]
            coefs.value[coefs.size] = scratch.lasso.coef[a]
            coefs.size += 1
    return True


cdef void predict_row(
    const Dual* dual, Scratch* scratch, floating* panel, Py_ssize_t first, Py_ssize_t j
) noexcept nogil:
    """Put ``W_11 b`` in row ``j`` of the panel."""
    cdef const Row* coefs = &dual.coefs[j]
    cdef floating* w = panel + (j - first) * dual.stride
    cdef const floating* row
    cdef Py_ssize_t i, k
    cdef double total
    for k in range(coefs.size):
        scratch.rows[k] = current_row(dual, panel, first, j, coefs.index[k])
    combine_rows(w, dual.size, coefs.size, scratch.rows, coefs.value)
    for i in range(first, j):
        row, total = panel + (i - first) * dual.stride, 0
        for k in range(coefs.size):
            total += coefs.value[k] * row[coefs.index[k]]
        w[i] = <floating>total
    w[j] = 1


cdef Status solve_column(
    const Dual* dual, Scratch* scratch, floating* panel, Py_ssize_t first, Py_ssize_t j,
    const floating* penalty,
) noexcept nogil:
    """Solve column ``j``'s lasso over all variables, leaving ``W_11 b`` in the panel."""
    cdef Lasso* lasso = &scratch.lasso
    cdef Row* coefs = &dual.coefs[j]
    cdef const floating* s = <const floating*>dual.S + j * dual.stride
    cdef const floating* old = <floating*>dual.W + j * dual.stride
    cdef floating* w = panel + (j - first) * dual.stride
    cdef Py_ssize_t a, n_found, known, size = coefs.size
    cdef double tolerance = -1, violation
    cdef Status status = OK

    scratch.is_member[j] = True
    for a in range(size):
        scratch.members[a] = coefs.index[a]
        scratch.is_member[coefs.index[a]] = True
    n_found = find_violators(old, dual.size, s, penalty, NEAR_BOUND, 0, scratch.found)
    size = admit(scratch, size, n_found, old, s, penalty)
    lasso.size = 0

    while True:
        if lasso.size == 0 or size > lasso.stride:
            if lasso.size:  # It has outgrown its room, and starts again from where it is.
                for a in range(size):
                    scratch.weights[a] = lasso.coef[a] if a < lasso.size else 0
            else:
                for a in range(size):
                    scratch.weights[a] = coefs.value[a] if a < coefs.size else 0
            if not reset_lasso(lasso, min(size + size // 4 + MIN_GROWTH, dual.size)):
                status = OUT_OF_MEMORY
                break
            memcpy(lasso.coef, scratch.weights, size * sizeof(double))
        known = lasso.size
        gather_gram(dual, scratch, panel, first, j, size)
        for a in range(known, size):
            lasso.penalty[a] = penalty[scratch.members[a]]
        gather_row(s, size, scratch.members, lasso.slope)
        start_slope(lasso)

        violation = lasso_violation(lasso)
        violation = min(violation, 0.1 * dual.variances[j])  # More could make W indefinite.
        tolerance = max(tolerance, dual.accuracy * violation, dual.noise)
        status = solve_lasso(lasso, tolerance)
        if status == OK and not keep_regression(coefs, scratch):
            status = OUT_OF_MEMORY
        if status != OK:
            break
        predict_row(dual, scratch, panel, first, j)
        n_found = find_violators(w, dual.size, s, penalty, 1, 3 * tolerance, scratch.found)
        size = admit(scratch, size, n_found, w, s, penalty)
        if size == lasso.size:
            break

    scratch.is_member[j] = False
    for a in range(size):
        scratch.is_member[scratch.members[a]] = False
    return status


cdef Status relax_chunk(
    const Dual* dual, Scratch* scratch, floating* panel, Py_ssize_t first
) noexcept nogil:
    """Relax the chunk of columns that starts at ``first``, into the panel."""
    cdef Py_ssize_t i, j, k
    cdef const floating* s
    cdef const floating* penalty
    cdef floating* old
    cdef floating* w
    cdef const Row* coefs
    cdef double variance
    cdef Status status
    for j in range(first, min(first + CHUNK, dual.size)):
        s = <const floating*>dual.S + j * dual.stride
        old = <floating*>dual.W + j * dual.stride
        w = panel + (j - first) * dual.stride
        if dual.penalties == NULL:
            penalty = <const floating*>dual.roots
            scale_row(<floating*>scratch.penalty, dual.size, penalty, penalty[j])
            penalty = <floating*>scratch.penalty
        else:
            penalty = <const floating*>dual.penalties + j * dual.stride
        status = solve_column(dual, scratch, panel, first, j, penalty)
        if status != OK:
            return status

        coefs, variance = &dual.coefs[j], 1
        for k in range(coefs.size):
            i = coefs.index[k]
            # b'(2 w_bound - W b) is right to second order in the error of b.
            variance -= coefs.value[k] * (
                2 * (s[i] - copysign(penalty[i], coefs.value[k])) - w[i]
            )
        if not variance > 0:
            return NOT_POSITIVE_DEFINITE
        dual.variances[j] = variance

        for i in range(first, j):  # The row of W is stale here: these take a plain step.
            scratch.weights[i - first] = min(max(w[i], s[i] - penalty[i]), s[i] + penalty[i])
        scratch.change += relax_row(
            w, dual.size, old, s, penalty, dual.omega, 1e-18 if floating is float else 1e-100
        )
        for i in range(first, j):
            w[i] = <floating>scratch.weights[i - first]
        for k in range(coefs.size):
            i = coefs.index[k]
            w[i] = <floating>(s[i] - copysign(penalty[i], coefs.value[k]))
        for i in range(first, j):
            panel[(i - first) * dual.stride + j] = w[i]
    return OK


cdef void write_columns(const Dual* dual, const floating* panel, Py_ssize_t first) noexcept nogil:
    write_transposed(
        <floating*>dual.W + first, dual.stride, dual.size, panel, min(CHUNK, dual.size - first)
    )


cdef void write_rows(const Dual* dual, const floating* panel, Py_ssize_t first) noexcept nogil:
    memcpy(
        <floating*>dual.W + first * dual.stride, panel,
        ((min(CHUNK, dual.size - first) - 1) * dual.stride + dual.size) * sizeof(floating),
    )


cdef Status serial_sweep(const Dual* dual, Scratch* scratch) noexcept nogil:
    """One sweep of a float64 problem, on the calling thread."""
    cdef double* panel = <double*>scratch.panel
    cdef Py_ssize_t first = 0
    cdef Status status
    while first < dual.size:
        status = relax_chunk(dual, scratch, panel, first)
        if status != OK:
            return status
        write_columns(dual, panel, first)
        write_rows(dual, panel, first)
        first += CHUNK
    return OK


cdef void reconcile(
    const Dual* dual, floating* panel, Py_ssize_t first, floating* other, Py_ssize_t other_first
) noexcept nogil:
    """Set the entries that two chunks share as if ``other`` had been relaxed before ``panel``."""
    cdef Py_ssize_t i, j, k
    cdef const Row* coefs
    cdef floating* row
    cdef double value, s, penalty
    for i in range(other_first, min(other_first + CHUNK, dual.size)):
        row = other + (i - other_first) * dual.stride
        for j in range(first, min(first + CHUNK, dual.size)):
            s = (<const floating*>dual.S)[j * dual.stride + i]
            if dual.penalties == NULL:
                penalty = (<const floating*>dual.roots)[i] * (<const floating*>dual.roots)[j]
            else:
                penalty = (<const floating*>dual.penalties)[j * dual.stride + i]
            coefs, value = &dual.coefs[j], 0
            for k in range(coefs.size):
                if coefs.index[k] == i:
                    value = s - copysign(penalty, coefs.value[k])
                    break
                value += coefs.value[k] * row[coefs.index[k]]
            row[j] = <floating>min(max(value, s - penalty), s + penalty)
            panel[(j - first) * dual.stride + i] = row[j]


cdef Status relax_round(
    const Dual* dual, Scratch* scratch, floating* kind, const int64_t* firsts, int count,
    int n_threads,
) noexcept nogil:
    """Relax ``count`` chunks side by side. ``kind`` only tells the type."""
    cdef int t, u
    for t in prange(count, num_threads=n_threads, schedule="static"):
        scratch[t].status = relax_chunk(dual, &scratch[t], <floating*>scratch[t].panel, firsts[t])
    for t in range(count):
        if scratch[t].status != OK:
            return scratch[t].status
        for u in range(t):
            reconcile(
                dual, <floating*>scratch[t].panel, firsts[t], <floating*>scratch[u].panel, firsts[u]
            )
    for t in prange(count, num_threads=n_threads, schedule="static"):
        write_columns(dual, <floating*>scratch[t].panel, firsts[t])
    for t in prange(count, num_threads=n_threads, schedule="static"):
        write_rows(dual, <floating*>scratch[t].panel, firsts[t])
    return OK


def sweep(
    const floating[:, ::1] S,
    const floating[::1] roots,
    const floating[:, ::1] penalties,
    floating[:, ::1] W,
    Rows coefs,
    double[::1] variances,
    const int64_t[::1] firsts,
    double omega,
    double accuracy,
    double noise,
    int width,
    int n_threads,
):
    """Relax the chunks that start at ``firsts``, in that order and ``width`` at a time.

    The matrices may have unused columns, to align their rows. Returns the sum of the squared
    changes in ``W``, or NaN if ``W`` turned out not to be positive definite.
    """
    cdef Dual dual = Dual(
        W.shape[0], W.shape[1], &S[0, 0], NULL, &roots[0], &W[0, 0], coefs.rows, &variances[0],
        omega, accuracy, noise,
    )
    cdef Scratch* scratch = <Scratch*>calloc(width, sizeof(Scratch))
    cdef Status status = OK if scratch != NULL else OUT_OF_MEMORY
    cdef Py_ssize_t t, done = 0
    cdef int interrupted = 0
    if penalties is not None:
        dual.penalties = &penalties[0, 0]
    try:
        for t in range(width):
            if status == OK and not allocate_scratch(&scratch[t], dual.stride, sizeof(floating)):
                status = OUT_OF_MEMORY
            if status == OK:
                scratch[t].lasso.interrupted = &interrupted
        while status == OK and done < firsts.shape[0]:
            with nogil:
                status = relax_round(
                    &dual, scratch, &W[0, 0], &firsts[done], min(width, firsts.shape[0] - done),
                    min(width, n_threads),
                )
            done += width
            if interrupted:
                raise_pending()
            PyErr_CheckSignals()
        if status == OUT_OF_MEMORY:
            raise MemoryError("Out of memory in the column relaxation. Use a larger alpha.")
        return sum([scratch[t].change for t in range(width)]) if status == OK else np.nan
    finally:
        for t in range(width if scratch != NULL else 0):
            release_scratch(&scratch[t])
        free(scratch)
