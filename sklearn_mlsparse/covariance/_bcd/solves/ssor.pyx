"""Solves over all rows, for a precision whose inverse does not decay along its graph.

They are conjugate gradients, preconditioned by symmetric Gauss-Seidel. Scaled to a unit diagonal
the matrix is ``I + L + L'``, and the iteration runs on

    T = inv(I + L) (I + L + L') inv(I + L'),

a product with which costs no more than one with the matrix.
"""

import numpy as np

from . import halo

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from ...._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from ..._linalg.rows cimport Row, Rows
from ..._linalg.subnormal cimport tiny

cdef extern from "ssor.h" nogil:
    enum: LANES

    ctypedef struct Operator:
        Py_ssize_t size
        const int64_t* lower
        const int64_t* upper
        const int32_t* index
        const void* value

    void solve_lower(void*, const Operator*, Py_ssize_t, void*)
    void sweep_backward(void*, void*, const Operator*, const void*, const void*, void*)
    void sweep_forward(void*, void*, void*, const Operator*, const void*, const void*, void*)
    void true_residuals(void*, const Operator*, const void*)

cdef enum:
    MAX_STEPS = 5000  # Iterations, after which the matrix counts as singular.

cdef Py_ssize_t ROW_WORK = halo.ROW_WORK


ctypedef struct Batch:
    # Up to LANES columns of a CSC matrix of right-hand sides.
    Py_ssize_t count
    const int64_t* starts
    const int32_t* index
    const double* values


cdef void fill_triangles(
    Rows matrix, const double[::1] scale, int64_t[::1] lower, int64_t[::1] upper,
    int32_t[::1] index, floating[::1] value,
) noexcept:
    """``L`` goes in the first half of ``index`` and ``value``, and ``L'`` in the second."""
    cdef Py_ssize_t i, j, k, at, below = 0, above = index.shape[0] // 2
    cdef Row row
    for i in range(matrix.n_rows):
        lower[i], upper[i], row = below, above, matrix.rows[i]
        for k in range(row.size):
            j = row.index[k]
            at = above + (below - above) * (j < i)  # A branch here would be mispredicted.
            index[at], value[at] = <int32_t>j, <floating>(row.value[k] * scale[i] * scale[j])
            below += j < i
            above += j > i
        # Pad with a zero to an even length, which halves the kernels' branches.
        if (below - lower[i]) % 2:
            index[below], value[below] = index[below - 1], 0
            below += 1
        if (above - upper[i]) % 2:
            index[above], value[above] = index[above - 1], 0
            above += 1
    lower[matrix.n_rows], upper[matrix.n_rows] = below, above


cdef Py_ssize_t solve_batch(
    const Operator* op, Batch batch, const double* scale, double tolerance, floating* x,
    floating* lengths,
) noexcept nogil:
    """Solve for the right-hand sides, scaled to unit length from ``lengths``.

    ``x`` has room for three more vectors. Returns the iterations, or -1 if the matrix is not
    positive definite.
    """
    cdef Py_ssize_t count = op.size * LANES, first = op.size, lane, e, k, step
    cdef floating* r = x + count
    cdef floating* p = r + count
    cdef floating* t = p + count
    cdef floating[LANES] norms, actual, sizes, earlier, beta, curvature, length
    cdef double[LANES] goal
    cdef double total
    cdef bint unfinished
    for e in range(count):
        x[e], r[e], p[e] = 0, tiny(<floating>0), 0
    for lane in range(LANES):
        total = 0
        if lane < batch.count:
            for e in range(batch.starts[lane], batch.starts[lane + 1]):
                total += (batch.values[e] * scale[batch.index[e]]) ** 2
        lengths[lane], earlier[lane], goal[lane] = <floating>sqrt(total), 0, tolerance * tolerance
        if total > 0:
            for e in range(batch.starts[lane], batch.starts[lane + 1]):
                k = batch.index[e]
                r[k * LANES + lane] += <floating>(batch.values[e] * scale[k] / sqrt(total))
                first = min(first, k)
    solve_lower(r, op, first, &norms[0])

    for step in range(MAX_STEPS):
        unfinished = False
        for lane in range(LANES):
            unfinished |= not norms[lane] <= goal[lane]
        if not unfinished:  # The transformed residuals pass. The true ones may be larger.
            true_residuals(&actual[0], op, r)
            for lane in range(LANES):
                if actual[lane] > tolerance * tolerance:
                    goal[lane] = norms[lane] * tolerance * tolerance / actual[lane] / 2
                    unfinished = True
            if not unfinished:
                return step
        for lane in range(LANES):
            # A solved lane goes along for free, until its numbers are in danger of underflow.
            sizes[lane] = 0 if norms[lane] <= 1e-3 * goal[lane] else norms[lane]
            beta[lane] = sizes[lane] / earlier[lane] if earlier[lane] > 0 else 0
            earlier[lane] = sizes[lane]
        sweep_backward(p, t, op, r, &beta[0], &curvature[0])
        for lane in range(LANES):
            if sizes[lane] != 0 and not curvature[lane] > 0:
                return -1
            length[lane] = sizes[lane] / curvature[lane] if sizes[lane] != 0 else 0
        sweep_forward(x, r, t, op, p, &length[0], &norms[0])
    return -1


cdef Py_ssize_t extent(const Operator* op, const floating* x, floating tolerance) noexcept nogil:
    """The rows where a solution exceeds ``tolerance``, and their entries, counted as halos are."""
    cdef Py_ssize_t i, lane, weight, total = 0
    cdef int32_t large
    for i in range(op.size):
        large = 0
        for lane in range(LANES):
            large |= (x[i * LANES + lane] > tolerance) | (x[i * LANES + lane] < -tolerance)
        weight = op.lower[i + 1] - op.lower[i] + op.upper[i + 1] - op.upper[i] + ROW_WORK
        total += large * weight
    return total


cdef void read_rows(
    const floating* x, const floating* lengths, const double* scale, const int32_t[::1] rows,
    floating[:, ::1] out, Py_ssize_t first,
) noexcept nogil:
    """Undo both scalings of a batch's solutions, into the columns of ``out`` from ``first``."""
    cdef Py_ssize_t k, lane
    cdef const floating* source
    cdef floating* target
    cdef floating factor
    for k in range(rows.shape[0]):
        source, target = x + <Py_ssize_t>rows[k] * LANES, &out[k, first]
        factor = <floating>scale[rows[k]]
        for lane in range(LANES):
            target[lane] = source[lane] * factor * lengths[lane]


cdef class GlobalSolver:
    """Solves with off-diagonal entries ``matrix`` and a diagonal ``scale ** -2``."""

    cdef Rows matrix
    cdef const double[::1] scale
    cdef int64_t[::1] lower, upper
    cdef int32_t[::1] index
    cdef object value  # With the three above, a copy of ``L`` and ``L'``. None if it is stale.

    cdef readonly double extent
    """The rows and entries that a halo would have needed in the last solve."""

    def __init__(self, Rows matrix, const double[::1] scale):
        self.matrix, self.scale = matrix, scale
        self.lower, self.upper = np.empty((2, matrix.n_rows + 1), np.int64)

    def invalidate(self):
        """Note that the matrix has changed."""
        self.value = None

    def solve(
        self, const int64_t[::1] starts, const int32_t[::1] index, const double[::1] values,
        const int32_t[::1] rows, double tolerance, floating[:, ::1] out, int n_threads,
    ):
        """Solve for the columns of a CSC matrix. ``out`` takes the solutions' ``rows``, padded with
        columns of zeros to whole batches."""
        cdef Py_ssize_t n_sides = starts.shape[0] - 1, n_batches = out.shape[1] // LANES
        cdef Py_ssize_t size = self.matrix.n_rows, n_entries = self.matrix.count(), b
        cdef floating[::1] value
        if self.value is None or self.value.dtype != out.base.dtype:
            self.index = np.empty(n_entries + 2 * size, np.int32)
            value = self.value = np.empty(n_entries + 2 * size, out.base.dtype)
            fill_triangles(self.matrix, self.scale, self.lower, self.upper, self.index, value)
        value = self.value
        cdef Operator op = Operator(size, &self.lower[0], &self.upper[0], &self.index[0], &value[0])
        n_threads = min(n_threads, n_batches)
        cdef floating[:, ::1] lengths = np.empty((n_batches, LANES), out.base.dtype)
        cdef floating[:, ::1] work = np.empty((n_threads, (4 * size + 1) * LANES), out.base.dtype)
        cdef int64_t[::1] n_iter = np.zeros(n_batches, np.int64)
        cdef Watch watch = Watch(0, False)
        cdef const double* scale = &self.scale[0]
        cdef floating* x
        cdef Batch batch
        for b in prange(n_batches, nogil=True, num_threads=n_threads, schedule="dynamic"):
            if is_interrupted(&watch):
                continue
            x = <floating*>((<size_t>&work[threadid(), 0] + 63) // 64 * 64)
            batch = Batch(n_sides - b * LANES, &starts[b * LANES], &index[0], &values[0])
            n_iter[b] = solve_batch(&op, batch, scale, tolerance, x, &lengths[b, 0])
            if b == 0:
                self.extent = extent(&op, x, <floating>tolerance)
            read_rows(x, &lengths[b, 0], scale, rows, out, b * LANES)
        raise_if_interrupted(&watch)
        if np.min(n_iter) < 0:
            raise halo.Breakdown
