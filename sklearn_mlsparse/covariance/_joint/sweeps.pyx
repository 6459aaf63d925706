"""Sweeps of the column relaxation for several groups at once.

A column's lasso reads ``W`` only among its neighbours. So columns that are not neighbours are
solved side by side, and the result is still that of taking them in turn, on any number of threads.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from ..._lasso.gram cimport (
    OK, OUT_OF_MEMORY, Lasso, Status, release_lasso, reset_lasso, solve_lasso
)
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted


cdef extern from "columns.h" nogil:
    ctypedef struct Column:
        Py_ssize_t count
        int32_t* set
        double* x

    ctypedef struct Joint:
        Py_ssize_t size, n_groups, stride
        const void* S
        const void* gains
        void* W
        const double* shares
        double* t
        Column* columns
        double l1, l2, accuracy, noise, omega

    int descend_float(const Joint*, Py_ssize_t, double*)
    int descend_double(const Joint*, Py_ssize_t, double*)
    Py_ssize_t admit_float(const Joint*, Py_ssize_t, float*, double)
    Py_ssize_t admit_double(const Joint*, Py_ssize_t, double*, double)
    int settle_float(
        const Joint*, Py_ssize_t, float*, double, Py_ssize_t, const Py_ssize_t*, float**, double*
    )
    int settle_double(
        const Joint*, Py_ssize_t, double*, double, Py_ssize_t, const Py_ssize_t*, double**, double*
    )

cdef enum:
    BATCH = 16  # The most columns side by side.
    VARIABLES_PER_COLUMN = 32  # In a smaller problem, more columns would be solved twice.
    WINDOW = 64  # The waiting columns among which a batch is sought.
    MOST_ROUNDS = 40  # Of descent, for one column in one sweep.
    MOST_EXACT = 4  # Of exact solves. More would be wasted on a W that is still changing.


cdef class Columns:
    """Each variable's regression on its neighbours, in every group."""

    cdef Joint joint
    cdef const double[::1] shares
    cdef readonly object diagonals
    """Of the precisions, by variable and group."""

    def __cinit__(
        self, const int64_t[::1] starts, const int32_t[::1] neighbours,
        const double[:, ::1] coefficients, double[:, ::1] diagonals, shares, double l1_ratio,
    ):
        cdef Py_ssize_t j, count, n_groups = diagonals.shape[1]
        cdef Column* column
        self.diagonals, self.shares = diagonals.base, shares
        self.joint.columns = <Column*>calloc(diagonals.shape[0], sizeof(Column))
        if not self.joint.columns:
            raise MemoryError
        self.joint.size, self.joint.n_groups = diagonals.shape[0], n_groups
        self.joint.t, self.joint.shares = &diagonals[0, 0], &self.shares[0]
        self.joint.l1, self.joint.l2 = l1_ratio, 1 - l1_ratio
        for j in range(diagonals.shape[0]):
            column, count = &self.joint.columns[j], starts[j + 1] - starts[j]
            if count:
                column.set = <int32_t*>malloc(count * sizeof(int32_t))
                column.x = <double*>malloc(count * n_groups * sizeof(double))
                if not (column.set and column.x):
                    raise MemoryError
                column.count = count
                memcpy(column.set, &neighbours[starts[j]], count * sizeof(int32_t))
                memcpy(column.x, &coefficients[starts[j], 0], count * n_groups * sizeof(double))

    def __dealloc__(self):
        for j in range(self.joint.size):
            free(self.joint.columns[j].set)
            free(self.joint.columns[j].x)
        free(self.joint.columns)

    def entries(self):
        """Rows, columns, and by group the precisions' entries as each column has them."""
        cdef Py_ssize_t j, a, k, e = 0, n_groups = self.joint.n_groups
        cdef Column* columns = self.joint.columns
        total = sum([columns[j].count for j in range(self.joint.size)])
        cdef int32_t[:, ::1] ends = np.empty((2, total), np.int32)
        cdef double[:, ::1] values = np.empty((n_groups, total))
        for j in range(self.joint.size):
            for a in range(columns[j].count):
                ends[0, e], ends[1, e] = columns[j].set[a], j
                for k in range(n_groups):
                    values[k, e] = -columns[j].x[a * n_groups + k] * self.joint.t[j * n_groups + k]
                e += 1
        return (*ends.base, values.base)

    def sweep(
        self, const floating[:, :, ::1] S, floating[:, :, ::1] W, const floating[:, ::1] gains,
        double omega, double accuracy, int n_threads,
    ):
        """Relax every column. Returns each group's change in ``W`` at the edges, over |A|_1."""
        cdef Joint* joint = &self.joint
        joint.S, joint.W, joint.gains = &S[0, 0, 0], &W[0, 0, 0], &gains[0, 0]
        joint.omega, joint.accuracy, joint.stride = omega, accuracy, W.shape[2]
        joint.noise = 2 * np.finfo(W.base.dtype).eps
        cdef floating[:, :, ::1] rows = np.empty((BATCH, W.shape[0], W.shape[1]), W.base.dtype)
        cdef double[::1] moved = np.zeros(2 * W.shape[0])
        cdef int32_t[::1] waiting = np.arange(W.shape[1], dtype=np.int32)
        cdef unsigned char[::1] taken = np.zeros(W.shape[1], np.uint8)
        cdef Py_ssize_t first = 0
        cdef Watch watch = Watch(0, False)
        with nogil:
            while 0 <= first < joint.size and not watch.tripped:
                first += relax_batch(
                    joint, waiting[first:], taken, W, rows, moved, &watch, n_threads
                )
        raise_if_interrupted(&watch)
        if first < 0:
            raise MemoryError("The joint graphical lasso ran out of memory. Use a larger alpha.")
        return moved.base[::2] / moved.base[1::2]


cdef Status solve_by_group(
    const Joint* joint, Py_ssize_t j, const floating* W, double limit, Watch* watch
) noexcept nogil:
    """Improve column ``j`` however ill-conditioned it is, a group at a time.

    With the other groups fixed, a pair's norm lies under ``c + a |y| + b y**2 / 2``, which touches
    it at 0 and at the present ``y``. That makes a plain lasso, which is solved exactly.
    """
    cdef const floating* S = <const floating*>joint.S
    cdef const floating* gains = <const floating*>joint.gains
    cdef Py_ssize_t a, e, k, g, K = joint.n_groups, p = joint.size, m = joint.columns[j].count
    cdef const int32_t* near = joint.columns[j].set
    cdef double* x = joint.columns[j].x
    cdef const double* t = joint.t + j * K
    cdef double v, y, rest, norm, own
    cdef double* line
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
            norm, line = sqrt(y * y + rest), lasso.gram + a * lasso.stride
            own = (y / (norm + sqrt(rest))) ** 2 if norm else 1
            for e in range(lasso.stride):
                line[e] = W[(k * p + near[a]) * joint.stride + near[e]] if e < m else 0
            if norm:
                line[a] += joint.l2 * (1 - own) / norm * joint.shares[k] * t[k] / (v * v)
            lasso.penalty[a] = (joint.l1 + joint.l2 * own * (y / norm if norm else 1)) / v
            lasso.coef[a], lasso.slope[a] = x[a * K + k], S[(k * p + j) * joint.stride + near[a]]
            for e in range(m):
                lasso.slope[a] -= line[e] * x[e * K + k]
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
    """Write ``W x`` into ``row``. Returns the accuracy of ``x``, or -1 on a failure."""
    cdef double limit = -1
    cdef Py_ssize_t left, status, n_exact = 0
    cdef bint slow
    cdef Status exact = OK
    for left in range(MOST_ROUNDS, 0, -1):
        if floating is float:
            status = descend_float(joint, j, &limit)
        else:
            status = descend_double(joint, j, &limit)
        slow = status > 0 and left > 1 and n_exact < MOST_EXACT
        if slow:
            n_exact += 1
            exact = solve_by_group(joint, j, <floating*>joint.W, limit, watch)
        if status < 0 or exact == OUT_OF_MEMORY or is_interrupted(watch):
            return -1
        if slow and exact == OK:
            continue
        if floating is float:
            status = admit_float(joint, j, row, max(limit, joint.noise))
        else:
            status = admit_double(joint, j, row, max(limit, joint.noise))
        if status <= 0 or exact != OK:  # If W is not definite, more rounds would gain nothing.
            break
    return -1 if status < 0 else max(limit, joint.noise)


cdef Py_ssize_t relax_batch(
    const Joint* joint, int32_t[::1] waiting, unsigned char[::1] taken, floating[:, :, ::1] W,
    floating[:, :, ::1] rows, double[::1] moved, Watch* watch, int n_threads,
) noexcept nogil:
    """Relax some ``waiting`` columns, and return how many, or less than 0 on a failure.

    The others close up towards the end of the list.
    """
    cdef Py_ssize_t[BATCH] batch
    cdef double[BATCH] limits
    cdef floating* new[BATCH]
    cdef Py_ssize_t a, b, i, j, k, line, n = 0, n_done = 0, window = min(WINDOW, waiting.shape[0])
    cdef bint settled
    for i in range(window):
        j = waiting[i]
        for a in range(joint.columns[j].count):
            if taken[joint.columns[j].set[a]]:
                break
        else:
            taken[j], batch[n], n = True, j, n + 1
            if n == min(BATCH, 1 + joint.size // VARIABLES_PER_COLUMN):
                break
    for b in prange(n, num_threads=n_threads if n > 1 else 1, schedule="dynamic"):
        limits[b] = solve_column(joint, batch[b], &rows[b, 0, 0], watch)
    for b in range(n):
        j = batch[b]
        if limits[b] < 0:
            return -joint.size
        new[n_done], batch[n_done] = &rows[b, 0, 0], j
        if floating is float:
            settled = settle_float(joint, j, new[n_done], limits[b], n_done, batch, new, &moved[0])
        else:
            settled = settle_double(joint, j, new[n_done], limits[b], n_done, batch, new, &moved[0])
        taken[j], n_done = settled, n_done + settled
    for line in prange(W.shape[0] * W.shape[1], num_threads=n_threads if n > 1 else 1):
        k, i = line // W.shape[1], line % W.shape[1]
        for b in range(n_done):
            W[k, i, batch[b]] = new[b][line]
    b = window
    for i in range(window - 1, -1, -1):
        j = waiting[i]
        if not taken[j]:
            b -= 1
            waiting[b] = j
        taken[j] = False
    return n_done
