"""The column relaxation: block ascent on the dual, ``max logdet W`` with ``|W - S| <= penalty``.

``W`` has a unit diagonal. For column ``j`` it solves the lasso
``min b'W_11 b / 2 - s_j'b + |penalty_j * b|_1`` and sets ``w_j = W_11 b``. The lasso starts on the
column's last support, and takes in the largest violators until there are none.

Columns go in chunks. A thread keeps its chunk's new rows in a panel, so ``W`` is only read while
chunks are solved and only written between them, and the result does not depend on timing.

``Sweeper.solve_lassos`` is the first half of a tiled sweep, for a ``W`` that is far larger than the
cache. It solves the lassos alone, and leaves the new rows to ``replay``.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int32_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from ..._lasso.gram cimport (
    NOT_POSITIVE_DEFINITE, OK, OUT_OF_MEMORY, Lasso, Status, lasso_violation, release_lasso,
    reset_lasso, solve_lasso, subtract_step,
)
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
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
    # A lasso may take in this many variables at once, or double if that is more. Taking more means
    # fewer rounds, each on a larger Gram matrix.
    MIN_GROWTH = 16

# An entry of W that has used this share of its penalty starts in the lasso, which saves a second
# round if it then becomes active. A lower share makes larger Gram matrices.
cdef double NEAR_BOUND = 0.995

# Two columns that are relaxed side by side, with coefficients b on each other, oscillate ever more
# if omega (1 + b) > 2: at omega = 1.5, from b = 1/3. Over half of that, the later catches up.
cdef double STRONG_COEF = 1 / 6.0

cdef enum:
    CHUNK = 16  # Columns written back together: a cache line of float32.

CHUNK_SIZE = CHUNK


ctypedef struct Dual:
    # The problem and its iterate. The matrices are float32 or float64, with a common stride.
    Py_ssize_t size
    Py_ssize_t stride
    Py_ssize_t first_row  # S and penalties may be a strip of rows, which starts at this one.
    const void* S
    const void* penalties  # NULL where the penalty is roots[i] * roots[j].
    const void* roots
    void* W
    Row* coefs  # Each variable's regression on the others.
    double* variances  # The variance that the regression leaves, 1 / A_jj.
    double omega  # Over-relaxation.
    double accuracy  # Each lasso cuts its largest violation by this factor,
    double noise  # but need not go below this, which is the rounding error of W.


ctypedef struct Scratch:
    # What one thread needs.
    Lasso lasso
    void* block
    void* panel  # The new rows of the chunk in hand.
    void* penalty
    void** rows
    double* weights
    int32_t* members  # The variables of the lasso.
    int32_t* found
    char* is_member
    double change
    Status status


cpdef double better_omega(double omega, double rate) noexcept nogil:
    """The over-relaxation to use, given the ``rate`` at which changes fall with ``omega``.

    This is Young's estimate for successive over-relaxation. It never lowers ``omega``.
    """
    if not omega - 1 < rate < 1:
        return omega
    cdef double plain_rate = (rate + omega - 1) ** 2 / (rate * omega * omega)
    return 2 / (1 + sqrt(max(1 - plain_rate, 0)))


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


cdef inline const floating* covariances(
    const Dual* dual, Py_ssize_t j, const floating* kind
) noexcept nogil:
    """Row ``j`` of ``S``. ``kind`` only tells the type."""
    return <const floating*>dual.S + (j - dual.first_row) * dual.stride


cdef inline double negligible(const floating* kind) noexcept nogil:
    """Smaller entries of ``W`` become zero, so that no product of two is subnormal."""
    return 1e-18 if floating is float else 1e-100


cdef inline const floating* penalty_row(
    const Dual* dual, Py_ssize_t j, floating* room
) noexcept nogil:
    """Row ``j`` of the penalties, which is made in ``room`` unless it is stored."""
    if dual.penalties != NULL:
        return <const floating*>dual.penalties + (j - dual.first_row) * dual.stride
    scale_row(room, dual.size, dual.roots, (<const floating*>dual.roots)[j])
    return room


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


cdef Status keep_variance(const Dual* dual, const Lasso* lasso, Py_ssize_t j, const floating* s,
                          const int32_t* members) noexcept nogil:
    """Store the variance that a solved lasso leaves, ``1 - b'W_11 b``."""
    cdef Py_ssize_t a
    cdef double coef, variance = 1
    for a in range(lasso.size):
        coef = lasso.coef[a]
        if coef != 0:  # This is b'(2 w - W_11 b), with w at its bounds: second order in b's error.
            variance -= coef * (s[members[a]] + lasso.slope[a]) - 2 * fabs(coef) * lasso.penalty[a]
    dual.variances[j] = variance
    return OK if variance > 0 else NOT_POSITIVE_DEFINITE


cdef Status solve_column(
    const Dual* dual, Scratch* scratch, floating* panel, Py_ssize_t first, Py_ssize_t j,
    const floating* penalty, bint complete,
) noexcept nogil:
    """Solve column ``j``'s lasso on its last support and the entries of ``W`` near their bounds.

    If ``complete``, go on until no variable at all violates, and leave ``W_11 b`` in the panel.
    """
    cdef Lasso* lasso = &scratch.lasso
    cdef Row* coefs = &dual.coefs[j]
    cdef const floating* s = covariances(dual, j, panel)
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
        subtract_step(lasso, lasso.coef)

        violation = lasso_violation(lasso)
        violation = min(violation, 0.1 * dual.variances[j])  # More could make W indefinite.
        tolerance = max(tolerance, dual.accuracy * violation, dual.noise)
        status = solve_lasso(lasso, tolerance)
        if status == OK and not keep_regression(coefs, scratch):
            status = OUT_OF_MEMORY
        if status != OK or not complete:
            break
        predict_row(dual, scratch, panel, first, j)
        n_found = find_violators(w, dual.size, s, penalty, 1, 3 * tolerance, scratch.found)
        size = admit(scratch, size, n_found, w, s, penalty)
        if size == lasso.size:
            break

    scratch.is_member[j] = False
    for a in range(size):
        scratch.is_member[scratch.members[a]] = False
    return keep_variance(dual, lasso, j, s, scratch.members) if status == OK else status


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
    cdef Status status
    for j in range(first, min(first + CHUNK, dual.size)):
        s, coefs = covariances(dual, j, panel), &dual.coefs[j]
        old = <floating*>dual.W + j * dual.stride
        w = panel + (j - first) * dual.stride
        penalty = penalty_row(dual, j, <floating*>scratch.penalty)
        status = solve_column(dual, scratch, panel, first, j, penalty, True)
        if status != OK:
            return status

        for i in range(first, j):  # The row of W is stale here: these take a plain step.
            scratch.weights[i - first] = min(max(w[i], s[i] - penalty[i]), s[i] + penalty[i])
        scratch.change += relax_row(w, dual.size, old, s, penalty, dual.omega, negligible(w))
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


cdef void catch_up(
    const Dual* dual, Scratch* scratch, floating* w, Py_ssize_t j, Py_ssize_t first, int count
) noexcept nogil:
    """Give ``w``, the new row ``j``, the changes of its strong regressors in earlier chunks.

    ``count`` chunks from ``first`` on were relaxed side by side, one in each ``scratch``.
    """
    cdef const Row* coefs = &dual.coefs[j]
    cdef floating* caught_up = <floating*>scratch.weights
    cdef void* rows[3]
    cdef double[3] weights
    cdef Py_ssize_t k, i, e, n_earlier = (j - first) // CHUNK * CHUNK
    for k in range(coefs.size):
        i = coefs.index[k] - first
        if not (0 <= i < n_earlier and fabs(coefs.value[k]) > STRONG_COEF):
            continue
        rows[0], rows[1] = w, <floating*>scratch[i // CHUNK].panel + i % CHUNK * dual.stride
        rows[2] = <floating*>dual.W + (first + i) * dual.stride
        weights[0], weights[1], weights[2] = 1, coefs.value[k], -coefs.value[k]
        combine_rows(caught_up, dual.size, 3, rows, weights)
        relax_row(
            caught_up, dual.size, w, covariances(dual, j, w),
            penalty_row(dual, j, <floating*>scratch.penalty), dual.omega, negligible(w),
        )
        for e in range(coefs.size):  # These stay at their bounds,
            caught_up[coefs.index[e]] = w[coefs.index[e]]
        for e in range(first, min(first + count * CHUNK, dual.size)):  # and these, symmetric.
            caught_up[e] = w[e]
        memcpy(w, caught_up, dual.size * sizeof(floating))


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
            s = covariances(dual, j, panel)[i]
            if dual.penalties == NULL:
                penalty = (<const floating*>dual.roots)[i] * (<const floating*>dual.roots)[j]
            else:
                penalty = penalty_row(dual, j, <floating*>NULL)[i]
            coefs, value = &dual.coefs[j], 0
            for k in range(coefs.size):
                if coefs.index[k] == i:
                    value = s - copysign(penalty, coefs.value[k])
                    break
                value += coefs.value[k] * row[coefs.index[k]]
            row[j] = <floating>min(max(value, s - penalty), s + penalty)
            panel[(j - first) * dual.stride + i] = row[j]


cdef Status relax_round(
    const Dual* dual, Scratch* scratch, floating* kind, Py_ssize_t first, int count, int n_threads
) noexcept nogil:
    """Relax ``count`` consecutive chunks side by side. ``kind`` only tells the type."""
    cdef int t, u
    cdef Py_ssize_t j
    cdef floating* w
    for t in prange(count, num_threads=n_threads, schedule="static"):
        scratch[t].status = relax_chunk(
            dual, &scratch[t], <floating*>scratch[t].panel, first + t * CHUNK
        )
    for t in range(count):
        if scratch[t].status != OK:
            return scratch[t].status
        for j in range(first + t * CHUNK, min(first + (t + 1) * CHUNK, dual.size) if t else 0):
            w = <floating*>scratch[t].panel + (j - first) % CHUNK * dual.stride
            catch_up(dual, scratch, w, j, first, count)
        for u in range(t):
            reconcile(
                dual, <floating*>scratch[t].panel, first + t * CHUNK, <floating*>scratch[u].panel,
                first + u * CHUNK,
            )
    for t in prange(count, num_threads=n_threads, schedule="static"):
        write_columns(dual, <floating*>scratch[t].panel, first + t * CHUNK)
    for t in prange(count, num_threads=n_threads, schedule="static"):
        write_rows(dual, <floating*>scratch[t].panel, first + t * CHUNK)
    return OK


cdef void solve_alone(
    const Dual* dual, Scratch* scratch, floating* room, Py_ssize_t j
) noexcept nogil:
    if scratch.status == OK:
        scratch.status = solve_column(dual, scratch, room, j, j, penalty_row(dual, j, room), False)


cdef class Sweeper:
    """Scratch space for ``width`` threads, which relaxes the columns of one iterate.

    ``W`` may have unused columns, to align its rows, and ``roots`` has its type. Each method takes
    a strip: the rows of ``S`` from ``first_row`` on, with the stride of ``W``, and those of the
    penalties unless they are products of ``roots``. It works on the columns with those numbers.
    """

    cdef Dual dual
    cdef Scratch* scratch
    cdef int width
    cdef Watch watch
    cdef bint is_float32
    cdef object arrays

    def __cinit__(
        self, *, W, roots, Rows coefs, double[::1] variances, double accuracy, int width
    ):
        cdef int t
        self.arrays, self.is_float32 = (W, roots, coefs, variances), W.dtype == np.float32
        self.dual = Dual(
            size=W.shape[0], stride=W.shape[1], first_row=0, S=NULL, penalties=NULL,
            roots=self.address(roots), W=self.address(W), coefs=coefs.rows, variances=&variances[0],
            omega=1, accuracy=accuracy, noise=2 * np.finfo(W.dtype).eps,
        )
        self.scratch = <Scratch*>calloc(width, sizeof(Scratch))
        self.width = width if self.scratch != NULL else 0
        for t in range(width):
            if self.scratch == NULL or not allocate_scratch(
                &self.scratch[t], self.dual.stride, W.itemsize
            ):
                raise MemoryError("Out of memory in the column relaxation. Use a larger alpha.")
            self.scratch[t].lasso.watch = &self.watch

    def __dealloc__(self):
        cdef int t
        for t in range(self.width):
            release_scratch(&self.scratch[t])
        free(self.scratch)

    cdef void* address(self, array) except? NULL:
        if array is None:
            return NULL
        assert array.flags.c_contiguous and array.dtype == self.arrays[0].dtype
        return <void*><size_t>array.__array_interface__["data"][0]

    cdef int load(self, Py_ssize_t first_row, S, penalties) except -1:
        assert S.shape[1] == self.dual.stride and first_row + len(S) <= self.dual.size
        self.dual.first_row = first_row
        self.dual.S, self.dual.penalties = self.address(S), self.address(penalties)
        return 0

    cdef bint is_definite(self) except -1:
        """After some work, raise what went wrong in it."""
        cdef int t
        is_interrupted(&self.watch)
        raise_if_interrupted(&self.watch)
        for t in range(self.width):
            if self.scratch[t].status == OUT_OF_MEMORY:
                raise MemoryError("Out of memory in the column relaxation. Use a larger alpha.")
            if self.scratch[t].status != OK:
                return False
        return True

    def relax(self, Py_ssize_t first_row, S, penalties, *, double omega, int n_threads):
        """Relax the columns in chunks, ``width`` at a time. The strip must hold whole chunks.

        Returns the sum of the squared changes in ``W``, or NaN if it is not positive definite.
        """
        cdef Py_ssize_t first, stop = first_row + len(S)
        cdef int t, count
        self.load(first_row, S, penalties)
        self.dual.omega, n_threads = omega, min(n_threads, self.width)
        for t in range(self.width):
            self.scratch[t].change = 0
        for first in range(first_row, stop, CHUNK * self.width):
            count = min(self.width, (stop - first + CHUNK - 1) // CHUNK)
            with nogil:
                if self.is_float32:
                    relax_round(&self.dual, self.scratch, <float*>NULL, first, count, n_threads)
                else:
                    relax_round(&self.dual, self.scratch, <double*>NULL, first, count, n_threads)
            if not self.is_definite():
                return np.nan
        return sum([self.scratch[t].change for t in range(self.width)])

    def solve_lassos(self, Py_ssize_t first_row, S, penalties, *, int n_threads):
        """Renew the regressions against ``W`` as it is. False if it is not positive definite."""
        cdef Py_ssize_t j, stop = first_row + len(S)
        cdef Scratch* own
        self.load(first_row, S, penalties)
        n_threads = min(n_threads, self.width)
        for j in prange(first_row, stop, nogil=True, num_threads=n_threads, schedule="dynamic"):
            own = &self.scratch[threadid()]
            if self.is_float32:
                solve_alone(&self.dual, own, <float*>own.penalty, j)
            else:
                solve_alone(&self.dual, own, <double*>own.penalty, j)
        return self.is_definite()
