"""Conjugate gradients over all rows, preconditioned by symmetric Gauss-Seidel and a low-rank term.

Scaled to a unit diagonal the matrix is ``I + L + L'``. The iteration runs on

    T = inv(I + L) (I + L + L') inv(I + L'),

whose eigenvalues are at most 1, and a product with which costs no more than one with the matrix.
``I + Y Y'`` preconditions ``T`` in turn, for any ``Y`` that the caller supplies.
"""

import numpy as np

from . import halo

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from ...._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from ..._linalg.blas cimport tiny
from ..._linalg.rows cimport Row, Rows

cdef extern from "ssor.h" nogil:
    enum: LANES
    enum: GROUP

    ctypedef struct Operator:
        Py_ssize_t size, rank
        const int64_t* lower
        const int64_t* upper
        const int32_t* index
        const void* value
        const void* modes

    void solve_lower(void*, const Operator*, Py_ssize_t, void*)
    void project(void*, const Operator*, const void*)
    void sweep_backward(void*, void*, const Operator*, const void*, const void*, const void*, void*)
    void sweep_forward(void*, void*, void*, const Operator*, const void*, const void*, void*)
    void true_residuals(void*, const Operator*, const void*)

cdef enum:
    MAX_STEPS = 5000  # Iterations, after which the matrix counts as singular.

cdef Py_ssize_t ROW_WORK = halo.ROW_WORK
MODES_PER_GROUP = GROUP


ctypedef struct Batch:
    # Up to LANES columns of a CSC matrix of right-hand sides.
    Py_ssize_t count
    const int64_t* starts
    const int32_t* index
    const double* values


cdef inline floating* aligned(floating* memory) noexcept nogil:
    return <floating*>((<size_t>memory + 63) // 64 * 64)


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

    ``x`` has room for three more vectors and the modes' coefficients. Returns the iterations, or
    -1 if the matrix is not positive definite.
    """
    cdef Py_ssize_t count = op.size * LANES, first = op.size, lane, e, k, step
    cdef floating* r = x + count
    cdef floating* p = r + count
    cdef floating* t = p + count
    cdef floating* c = t + count
    cdef floating[LANES] norms, actual, weighted, earlier, beta, curvature, length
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
        project(c, op, r)
        for lane in range(LANES):
            weighted[lane] = norms[lane]
            for k in range(op.rank):
                weighted[lane] += c[k * LANES + lane] * c[k * LANES + lane]
            # A solved lane goes along for free, until its numbers are in danger of underflow.
            if norms[lane] <= 1e-3 * goal[lane]:
                weighted[lane] = 0
            beta[lane] = weighted[lane] / earlier[lane] if earlier[lane] > 0 else 0
            earlier[lane] = weighted[lane]
        sweep_backward(p, t, op, r, c, &beta[0], &curvature[0])
        for lane in range(LANES):
            if weighted[lane] != 0 and not curvature[lane] > 0:
                return -1
            length[lane] = weighted[lane] / curvature[lane] if weighted[lane] != 0 else 0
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


cdef class Triangles:
    """A copy of ``L`` and ``L'`` for the off-diagonal entries ``matrix``, scaled by ``scale``."""

    cdef Operator op
    cdef const double[::1] scale
    cdef object arrays
    cdef readonly object dtype
    cdef readonly Py_ssize_t n_entries

    def __init__(self, Rows matrix, const double[::1] scale, dtype):
        self.scale, self.dtype, self.n_entries = scale, dtype, matrix.count()
        cdef int64_t[::1] lower = np.empty(matrix.n_rows + 1, np.int64)
        cdef int64_t[::1] upper = np.empty(matrix.n_rows + 1, np.int64)
        cdef int32_t[::1] index = np.empty(self.n_entries + 2 * matrix.n_rows, np.int32)
        cdef unsigned char[::1] memory
        value = np.empty(index.shape[0], dtype)
        if dtype == np.float32:
            fill_triangles[float](matrix, scale, lower, upper, index, value)
        else:
            fill_triangles[double](matrix, scale, lower, upper, index, value)
        memory = value.view(np.uint8)
        self.op = Operator(
            size=matrix.n_rows, rank=0, lower=&lower[0], upper=&upper[0], index=&index[0],
            value=&memory[0], modes=NULL,
        )
        self.arrays = lower, upper, index, value

    def multiply(self, const floating[:, ::1] vectors, int n_threads):
        """``T @ vectors`` and ``inv(I + L') @ vectors``, for whole batches of columns."""
        cdef Py_ssize_t size = self.op.size, first, i, lane
        cdef floating[:, ::1] product = np.empty_like(vectors), solved = np.empty_like(vectors)
        n_threads = min(n_threads, vectors.shape[1] // LANES)
        cdef floating[:, ::1] work = np.empty((n_threads, (4 * size + 6) * LANES), self.dtype)
        cdef floating* x
        cdef floating* r
        cdef floating* p
        cdef floating* t
        cdef floating* scalars
        for first in prange(0, vectors.shape[1], LANES, nogil=True, num_threads=n_threads):
            # One step of length 1 from x = 0 leaves inv(I + L') r in x, and r - T r in r.
            x = aligned(&work[threadid(), 0])
            r, p, t = x + size * LANES, x + 2 * size * LANES, x + 3 * size * LANES
            scalars = t + size * LANES
            memset(x, 0, 3 * size * LANES * sizeof(floating))
            for i in range(size):
                for lane in range(LANES):
                    r[i * LANES + lane] = vectors[i, first + lane]
            for lane in range(LANES):
                scalars[lane] = 1
            sweep_backward(p, t, &self.op, r, scalars, scalars, scalars + LANES)
            sweep_forward(x, r, t, &self.op, p, scalars, scalars + LANES)
            for i in range(size):
                for lane in range(LANES):
                    product[i, first + lane] = p[i * LANES + lane] - r[i * LANES + lane]
                    solved[i, first + lane] = x[i * LANES + lane]
        return product.base, solved.base

    def solve(
        self, const floating[:, ::1] modes, const int64_t[::1] starts, const int32_t[::1] index,
        const double[::1] values, const int32_t[::1] rows, double tolerance, int n_threads,
    ):
        """Solve for the columns of a CSC matrix, with ``Y = modes`` of a multiple of 8 columns.

        Returns the solutions' ``rows``, padded with columns of zeros to whole batches, the
        average iterations of a batch, and the ``extent`` of the first.
        """
        cdef Py_ssize_t n_sides = starts.shape[0] - 1, n_batches = (n_sides + LANES - 1) // LANES
        cdef Py_ssize_t size = self.op.size, rank = modes.shape[1], b
        cdef Operator op = self.op
        op.rank, op.modes = rank, &modes[0, 0]
        n_threads = min(n_threads, n_batches)
        cdef floating[:, ::1] out = np.empty((rows.shape[0], n_batches * LANES), self.dtype)
        cdef floating[:, ::1] lengths = np.empty((n_batches, LANES), self.dtype)
        cdef Py_ssize_t room = (4 * size + rank + 1) * LANES
        cdef floating[:, ::1] work = np.empty((n_threads, room), self.dtype)
        cdef int64_t[::1] n_iter = np.zeros(n_batches, np.int64)
        cdef Py_ssize_t[1] first_extent
        cdef Watch watch = Watch(0, False)
        cdef const double* scale = &self.scale[0]
        cdef floating* x
        cdef Batch batch
        for b in prange(n_batches, nogil=True, num_threads=n_threads, schedule="dynamic"):
            if is_interrupted(&watch):
                continue
            x = aligned(&work[threadid(), 0])
            batch = Batch(n_sides - b * LANES, &starts[b * LANES], &index[0], &values[0])
            n_iter[b] = solve_batch(&op, batch, scale, tolerance, x, &lengths[b, 0])
            if b == 0:
                first_extent[0] = extent(&op, x, <floating>tolerance)
            read_rows(x, &lengths[b, 0], scale, rows, out, b * LANES)
        raise_if_interrupted(&watch)
        if np.min(n_iter) < 0:
            raise halo.Breakdown
        return out.base, float(np.mean(n_iter)), first_extent[0]
