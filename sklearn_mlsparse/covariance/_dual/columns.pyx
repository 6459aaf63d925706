"""The column relaxation: block ascent on the dual, ``max logdet W`` with ``|W - S| <= penalty``.

``W`` has a unit diagonal. For column ``j`` it solves the lasso
``min b'W_11 b / 2 - s_j'b + |penalty_j * b|_1`` and sets ``w_j = W_11 b``. The lasso starts on the
column's last support, and takes in the largest violators until there are none.

Two columns that are not in each other's regressions can be relaxed at the same time, with the same
result as one after the other. So columns go in rounds, each of which ends before the first column
that depends much on an earlier one of the round. Threads only read ``W`` while they make a round's
new rows, and only write it afterwards. The result does not depend on their number or their timing.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int32_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from ..._lasso.gram cimport (
    OK, OUT_OF_MEMORY, Lasso, Status, release_lasso, reset_lasso, subtract_step,
)
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._linalg.rows cimport Row, Rows, release, reserve
from .regression cimport Regression, regress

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

cdef enum:
    LONGEST_ROUND = 64  # Columns. More would serve more threads, but their rows leave the cache.
    BAND = 128  # Rows of W that take a round's new columns in one task.

NO_MEMORY = "Out of memory in the column relaxation. Use a larger alpha."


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
    void* panel  # The new rows of the round in hand.
    double omega  # Over-relaxation.
    double accuracy  # Each lasso cuts its largest violation by this factor,
    double noise  # but need not go below this, which is the rounding error of W.


ctypedef struct Scratch:
    # What one thread needs.
    Lasso lasso
    void* block
    void* penalty
    void** rows
    double* weights
    int32_t* members  # The variables of the lasso.
    int32_t* found
    char* is_member


ctypedef struct Column:
    # The outcome for one column of a round.
    Row coefs
    double variance
    double change
    Status status


cdef bint allocate_scratch(Scratch* scratch, Py_ssize_t stride, size_t item_size) noexcept nogil:
    """Fill a zeroed ``Scratch``. False if memory ran out."""
    stride = (stride + 15) // 16 * 16 + 16
    scratch.block = calloc(stride * (item_size + 25), 1)
    if scratch.block == NULL:
        return False
    scratch.penalty = scratch.block
    scratch.weights = <double*>(<char*>scratch.penalty + stride * item_size)
    scratch.rows = <void**>(scratch.weights + stride)
    scratch.members = <int32_t*>(scratch.rows + stride)
    scratch.found = scratch.members + stride
    scratch.is_member = <char*>(scratch.found + stride)
    return True


cdef inline floating* row_of(const Dual* dual, floating* matrix, Py_ssize_t i) noexcept nogil:
    return matrix + i * dual.stride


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
    const Dual* dual, Scratch* scratch, floating* W, Py_ssize_t size
) noexcept nogil:
    """Extend the lasso's Gram matrix to ``size`` members."""
    cdef Lasso* lasso = &scratch.lasso
    cdef Py_ssize_t a, b, stride = lasso.stride
    cdef double* gram = lasso.gram
    for a in range(lasso.size, size):
        gather_row(row_of(dual, W, scratch.members[a]), a + 1, scratch.members, gram + a * stride)
    for b in range(size):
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


cdef Status relax_column(
    const Dual* dual, Scratch* scratch, Py_ssize_t j, Column* out, floating* w
) noexcept nogil:
    """Solve column ``j``'s lasso, and make the new row ``j`` in ``w``.

    It starts on the last support and the entries of ``W`` near their bounds, and goes on until no
    variable at all violates.
    """
    cdef Lasso* lasso = &scratch.lasso
    cdef const Row* coefs = &dual.coefs[j]
    cdef const floating* s = covariances(dual, j, w)
    cdef const floating* penalty = penalty_row(dual, j, <floating*>scratch.penalty)
    cdef floating* W = <floating*>dual.W
    cdef const floating* old = row_of(dual, W, j)
    cdef Py_ssize_t a, i, n_found, known, size = coefs.size
    cdef Regression fit = Regression(dual.variances[j], dual.variances[j], 0, 0)
    cdef Status status = OK

    scratch.is_member[j] = True
    for a in range(size):
        scratch.members[a] = coefs.index[a]
        scratch.is_member[coefs.index[a]] = True
    # An entry without a penalty is always at its bound, hence the slack.
    n_found = find_violators(old, dual.size, s, penalty, NEAR_BOUND, -1e-30, scratch.found)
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
        gather_gram(dual, scratch, W, size)
        for a in range(known, size):
            lasso.penalty[a] = penalty[scratch.members[a]]
        gather_row(s, size, scratch.members, scratch.weights)
        memcpy(lasso.slope, scratch.weights, size * sizeof(double))
        subtract_step(lasso, lasso.coef)
        status = regress(lasso, scratch.weights, dual.accuracy, dual.noise, &fit)
        if status == OK and not keep_regression(&out.coefs, scratch):
            status = OUT_OF_MEMORY
        if status != OK:
            break
        for a in range(out.coefs.size):
            scratch.rows[a] = row_of(dual, W, out.coefs.index[a])
        combine_rows(w, dual.size, out.coefs.size, scratch.rows, out.coefs.value)
        w[j] = 1
        n_found = find_violators(w, dual.size, s, penalty, 1, 3 * fit.tolerance, scratch.found)
        size = admit(scratch, size, n_found, w, s, penalty)
        if size == lasso.size:
            break

    scratch.is_member[j], out.variance = False, fit.variance
    for a in range(size):
        scratch.is_member[scratch.members[a]] = False
    if status == OK:
        out.change = relax_row(w, dual.size, old, s, penalty, dual.omega, negligible(w))
        for a in range(out.coefs.size):
            i = out.coefs.index[a]
            w[i] = <floating>(s[i] - copysign(penalty[i], out.coefs.value[a]))
    return status


cdef double dependence(const Row* coefs, Py_ssize_t first, Py_ssize_t j) noexcept nogil:
    """The sum of the magnitudes of a regression's coefficients on the variables ``first:j``."""
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(coefs.size):
        total += fabs(coefs.value[k]) * (<size_t>(coefs.index[k] - first) < <size_t>(j - first))
    return total


cdef void write_row(
    const Dual* dual, floating* panel, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t j
) noexcept nogil:
    """Copy a new row to ``W``. Its entries for the round's earlier rows are made from those."""
    cdef const Row* coefs = &dual.coefs[j]
    cdef const floating* s = covariances(dual, j, panel)
    cdef const floating* roots = <const floating*>dual.roots
    cdef const floating* w = row_of(dual, panel, j - first)
    cdef const floating* other
    cdef floating* W = <floating*>dual.W
    cdef floating* row = row_of(dual, W, j)
    cdef Py_ssize_t i, k
    cdef double value, penalty
    memcpy(row, w, first * sizeof(floating))
    memcpy(row + stop, w + stop, (dual.size - stop) * sizeof(floating))
    for i in range(first, j):
        other, value = row_of(dual, panel, i - first), 0
        for k in range(coefs.size):
            value += coefs.value[k] * other[coefs.index[k]]
        value = other[j] + dual.omega * (value - other[j])
        penalty = roots[i] * roots[j] if dual.penalties == NULL else penalty_row(dual, j, row)[i]
        value = min(max(value, s[i] - penalty), s[i] + penalty)
        row[i] = <floating>value if fabs(value) > negligible(w) else 0
    for k in range(coefs.size):  # The support stays at its bounds.
        if first <= coefs.index[k] < j:
            row[coefs.index[k]] = w[coefs.index[k]]
    for i in range(first, j):
        row_of(dual, W, i)[j] = row[i]


cdef void write_columns(
    const Dual* dual, floating* panel, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t top,
    Py_ssize_t bottom,
) noexcept nogil:
    """``W[top:bottom, first:stop] = panel[:, top:bottom].T``"""
    write_transposed(
        row_of(dual, <floating*>dual.W, top) + first, dual.stride, bottom - top, panel + top,
        stop - first,
    )


cdef Py_ssize_t relax_round(
    const Dual* dual, Scratch* scratch, Column* columns, floating* panel, Py_ssize_t first,
    Py_ssize_t end, double coupling, int n_threads,
) noexcept nogil:
    """Relax some of the columns ``first:end``. Returns where it stopped, or -1 if one failed."""
    cdef Py_ssize_t j, task, top, bottom, stop = first + 1
    cdef volatile Py_ssize_t[1] cut
    while stop < end and dependence(&dual.coefs[stop], first, stop) < coupling:
        stop += 1
    # A new regression can depend on the round much more than the old one did, above all in the
    # first sweep. The round then ends there, and the threads skip what lies beyond if they can.
    cut[0] = stop
    for j in prange(first, stop, num_threads=n_threads, schedule="dynamic"):
        if j < cut[0]:
            columns[j - first].status = relax_column(
                dual, &scratch[threadid()], j, &columns[j - first], row_of(dual, panel, j - first)
            )
            if ends_round(&columns[j - first], first, j, coupling):
                cut[0] = min(cut[0], j)
    for j in range(first, stop):
        if ends_round(&columns[j - first], first, j, coupling):
            stop = j
            break
        dual.coefs[j], columns[j - first].coefs = columns[j - first].coefs, dual.coefs[j]
        dual.variances[j] = columns[j - first].variance
    if stop == first:
        return -1
    for task in prange(
        stop - first + (dual.size + BAND - 1) // BAND, num_threads=n_threads, schedule="dynamic"
    ):
        if task < stop - first:
            write_row(dual, panel, first, stop, stop - 1 - task)
        else:
            top = (task - (stop - first)) * BAND
            bottom = min(top + BAND, dual.size)
            write_columns(dual, panel, first, stop, top, min(bottom, first))
            write_columns(dual, panel, first, stop, max(top, stop), bottom)
    return stop


cdef inline bint ends_round(
    const Column* column, Py_ssize_t first, Py_ssize_t j, double coupling
) noexcept nogil:
    return column.status != OK or dependence(&column.coefs, first, j) > 2 * coupling


cdef class Sweeper:
    """Scratch space for ``n_threads``, which relaxes the columns of one iterate.

    ``W`` may have unused columns, to align its rows, and ``roots`` has its type. ``relax`` takes
    a strip: the rows of ``S`` from ``first_row`` on, with the stride of ``W``, and those of the
    penalties unless they are products of ``roots``. It works on the columns with those numbers.
    """

    cdef Dual dual
    cdef Scratch* scratch
    cdef Column[LONGEST_ROUND] columns
    cdef int n_threads
    cdef Watch watch
    cdef bint is_float32
    cdef object arrays

    def __cinit__(
        self, *, W, roots, Rows coefs, double[::1] variances, double accuracy, int n_threads
    ):
        cdef int t
        panel, n_threads = np.empty_like(W[:LONGEST_ROUND]), min(n_threads, LONGEST_ROUND)
        self.arrays, self.is_float32 = (W, roots, coefs, variances, panel), W.dtype == np.float32
        self.dual = Dual(
            size=W.shape[0], stride=W.shape[1], first_row=0, S=NULL, penalties=NULL,
            roots=self.address(roots), W=self.address(W), coefs=coefs.rows, variances=&variances[0],
            panel=self.address(panel), omega=1, accuracy=accuracy, noise=2 * np.finfo(W.dtype).eps,
        )
        self.scratch = <Scratch*>calloc(n_threads, sizeof(Scratch))
        self.n_threads = n_threads if self.scratch != NULL else 0
        for t in range(n_threads):
            if self.scratch == NULL or not allocate_scratch(
                &self.scratch[t], self.dual.stride, W.itemsize
            ):
                raise MemoryError(NO_MEMORY)
            self.scratch[t].lasso.watch = &self.watch

    def __dealloc__(self):
        cdef int t
        for t in range(self.n_threads):
            release_lasso(&self.scratch[t].lasso)
            free(self.scratch[t].block)
        for t in range(LONGEST_ROUND):
            release(&self.columns[t].coefs)
        free(self.scratch)

    cdef void* address(self, array) except? NULL:
        if array is None:
            return NULL
        assert array.flags.c_contiguous and array.dtype == self.arrays[0].dtype
        return <void*><size_t>array.__array_interface__["data"][0]

    def relax(self, Py_ssize_t first_row, S, penalties, *, double omega, double coupling):
        """Relax the columns. Returns the sum of the squared changes in ``W``, or NaN if it is not
        positive definite.

        Within a round, a column's coefficients on the earlier ones sum to about ``coupling`` at
        most, in magnitude. With 0, each column is a round.
        """
        cdef Py_ssize_t k, stop, end, first = first_row, last = first_row + len(S)
        cdef double change = 0
        assert S.shape[1] == self.dual.stride and last <= self.dual.size
        self.dual.first_row, self.dual.omega = first_row, omega
        self.dual.S, self.dual.penalties = self.address(S), self.address(penalties)
        with nogil:
            while 0 <= first < last and not is_interrupted(&self.watch):
                end = min(first + LONGEST_ROUND, last)
                if self.is_float32:
                    stop = relax_round(
                        &self.dual, self.scratch, self.columns, <float*>self.dual.panel, first, end,
                        coupling, self.n_threads,
                    )
                else:
                    stop = relax_round(
                        &self.dual, self.scratch, self.columns, <double*>self.dual.panel, first,
                        end, coupling, self.n_threads,
                    )
                for k in range(stop - first):
                    change += self.columns[k].change
                first = stop
        raise_if_interrupted(&self.watch)
        if self.columns[0].status == OUT_OF_MEMORY:
            raise MemoryError(NO_MEMORY)
        return change if self.columns[0].status == OK else np.nan
