"""Sweeps of the column relaxation for several groups at once.

A column's lasso reads ``W`` only among its neighbours. So columns that are not neighbours are
solved side by side, and the result is still that of taking them in turn, on any number of threads.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset

from ..._lasso.gram cimport (
    OK, OUT_OF_MEMORY, Lasso, Status, release_lasso, reset_lasso, solve_lasso
)
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted


cdef extern from "columns.h" nogil:
    ctypedef struct Joint:
        Py_ssize_t size, n_groups, stride, room
        const void* S
        const void* gains
        const double* shares
        void* W
        void* x
        int32_t* counts
        int32_t* sets
        double* t
        double l1, l2, accuracy, noise, omega

    enum: NO_MEMORY, NO_ROOM
    int descend(const void*, const Joint*, Py_ssize_t, double*)
    Py_ssize_t admit(void*, const Joint*, Py_ssize_t, double)
    int settle(void*, const Joint*, Py_ssize_t, double, Py_ssize_t, const int32_t*, double*)

cdef enum:
    BATCH = 16  # The most columns side by side.
    VARIABLES_PER_COLUMN = 32  # In a smaller problem, more columns would be solved twice.
    WINDOW = 64  # The waiting columns among which a batch is sought.
    MOST_ROUNDS = 40  # Of descent, for one column in one sweep.
    MOST_EXACT = 4  # Of exact solves. More would be wasted on a W that is still changing.


def sweep(
    const floating[:, :, ::1] S, floating[:, :, ::1] W, const floating[:, ::1] gains,
    const double[::1] shares, int32_t[::1] counts, int32_t[:, ::1] sets, floating[:, :, ::1] x,
    double[:, ::1] t, double l1_ratio, double omega, double accuracy, int n_threads,
):
    """Relax every column. Returns each group's change in ``W`` at the edges, over |A|_1.

    It stops, and returns None, at a column whose neighbours need more room than ``sets`` has.
    """
    cdef Joint joint = Joint(
        W.shape[1], W.shape[0], W.shape[2], sets.shape[1], &S[0, 0, 0], &gains[0, 0], &shares[0],
        &W[0, 0, 0], &x[0, 0, 0], &counts[0], &sets[0, 0], &t[0, 0], l1_ratio, 1 - l1_ratio,
        accuracy, 2 * np.finfo(W.base.dtype).eps, omega,
    )
    cdef floating[:, :, ::1] rows = np.empty((BATCH, W.shape[0], W.shape[2]), W.base.dtype)
    cdef double[::1] moved = np.zeros(2 * W.shape[0])
    cdef int32_t[::1] waiting = np.arange(joint.size, dtype=np.int32)
    cdef unsigned char[::1] taken = np.zeros(joint.size, np.uint8)
    cdef Py_ssize_t first = 0, n = 0
    cdef Watch watch = Watch(0, False)
    with nogil:
        while n >= 0 and first < joint.size and not watch.tripped:
            n = relax_batch(&joint, waiting[first:], taken, W, rows, moved, &watch, n_threads)
            first += n
    raise_if_interrupted(&watch)
    if n == NO_MEMORY:
        raise MemoryError("The joint graphical lasso ran out of memory. Use a larger alpha.")
    return None if n == NO_ROOM else moved.base[::2] / moved.base[1::2]


cdef Status solve_by_group(
    const Joint* joint, Py_ssize_t j, const floating* W, double limit, Watch* watch
) noexcept nogil:
    """Improve column ``j`` however ill-conditioned it is, a group at a time.

    With the other groups fixed, a pair's norm lies under ``c + a |y| + b y**2 / 2``, which touches
    it at 0 and at the present ``y``. That makes a plain lasso, which is solved exactly.
    """
    cdef const floating* S = <const floating*>joint.S
    cdef const floating* gains = <const floating*>joint.gains
    cdef Py_ssize_t a, e, k, g, K = joint.n_groups, p = joint.size, m = joint.counts[j]
    cdef const int32_t* near = joint.sets + j * joint.room
    cdef floating* x = <floating*>joint.x + j * joint.room * K
    cdef const double* t = joint.t + j * K
    cdef double v, y, rest, norm, own
    cdef double* gram_row
    cdef Status status = OK
    cdef Lasso lasso
    memset(&lasso, 0, sizeof(Lasso))
    for k in range(K):
        if not reset_lasso(&lasso, m):
            return OUT_OF_MEMORY
        lasso.size, lasso.watch = m, watch
        for a in range(m):
            rest = 0
            for g in range(K):
                v = <double>gains[g * p + near[a]] * gains[g * p + j]
                rest += (g != k) * (joint.shares[g] * t[g] * x[a * K + g] / v) ** 2
            v = <double>gains[k * p + near[a]] * gains[k * p + j]
            y = fabs(joint.shares[k] * t[k] * x[a * K + k] / v)
            norm, gram_row = sqrt(y * y + rest), lasso.gram + a * lasso.stride
            own = (y / (norm + sqrt(rest))) ** 2 if norm else 1
            for e in range(lasso.stride):
                gram_row[e] = W[(k * p + near[a]) * joint.stride + near[e]] if e < m else 0
            if norm:
                gram_row[a] += joint.l2 * (1 - own) / norm * joint.shares[k] * t[k] / (v * v)
            lasso.penalty[a] = (joint.l1 + joint.l2 * own * (y / norm if norm else 1)) / v
            lasso.coef[a], lasso.slope[a] = x[a * K + k], S[(k * p + j) * joint.stride + near[a]]
            for e in range(m):
                lasso.slope[a] -= gram_row[e] * x[e * K + k]
        status = solve_lasso(&lasso, limit / 10)
        if status != OK:
            break
        for a in range(m):
            x[a * K + k] = lasso.coef[a]
    release_lasso(&lasso)
    return status


cdef double solve_column(
    const Joint* joint, Py_ssize_t j, floating* row, Watch* watch
) noexcept nogil:
    """Write ``W x`` into ``row``. Returns the accuracy of ``x``, NO_MEMORY or NO_ROOM."""
    cdef double limit = -1
    cdef Py_ssize_t left, status, n_exact = 0
    cdef Status exact = OK
    for left in range(MOST_ROUNDS, 0, -1):
        status = descend(<floating*>joint.W, joint, j, &limit)
        if status > 0 and left > 1 and n_exact < MOST_EXACT:
            n_exact += 1
            exact = solve_by_group(joint, j, <floating*>joint.W, limit, watch)
            if exact == OK:
                continue
        if status < 0 or exact == OUT_OF_MEMORY or is_interrupted(watch):
            return NO_MEMORY
        status = admit(row, joint, j, max(limit, joint.noise))
        if status <= 0 or exact != OK:  # If W is not definite, more rounds would gain nothing.
            break
    return status if status < 0 else max(limit, joint.noise)


cdef Py_ssize_t relax_batch(
    const Joint* joint, int32_t[::1] waiting, unsigned char[::1] taken, floating[:, :, ::1] W,
    floating[:, :, ::1] rows, double[::1] moved, Watch* watch, int n_threads,
) noexcept nogil:
    """Relax some ``waiting`` columns, and move them to the front. Returns how many, or a fault."""
    cdef double[BATCH] limits
    cdef Py_ssize_t a, b, i, j, k, n = 0, n_done = 0, fault = 0
    for i in range(min(WINDOW, waiting.shape[0])):
        j = waiting[i]
        for a in range(joint.counts[j]):
            if taken[joint.sets[j * joint.room + a]]:
                break
        else:
            taken[j], waiting[i], waiting[n], n = True, waiting[n], j, n + 1
            if n == min(BATCH, 1 + joint.size // VARIABLES_PER_COLUMN):
                break
    for b in prange(n, num_threads=n_threads if n > 1 else 1, schedule="dynamic"):
        limits[b] = solve_column(joint, waiting[b], &rows[b, 0, 0], watch)
    for b in range(n):
        j = waiting[b]
        taken[j] = False
        if limits[b] < 0:
            fault = <Py_ssize_t>limits[b]
        elif settle(&rows[b, 0, 0], joint, j, limits[b], n_done, &waiting[0], &moved[0]):
            waiting[b], waiting[n_done], n_done = waiting[n_done], j, n_done + 1
    for a in prange(W.shape[0] * W.shape[1], num_threads=n_threads if n > 1 else 1):
        k, i = a // W.shape[1], a % W.shape[1]
        for b in range(n_done):
            W[k, i, waiting[b]] = W[k, waiting[b], i]
    return fault or n_done
