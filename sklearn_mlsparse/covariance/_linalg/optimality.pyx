"""How far a positive definite precision ``A`` is from optimal, given a subgradient ``G`` at it.

The *optimality* is the paper's measure, ``|G|_1 / |A|_1``.

The *error bound* is on the objective. ``inv(A) + G`` is within the penalty of ``S``, so it is a
feasible dual point. Its duality gap is ``sum(e - log(1 + e))`` over the eigenvalues ``e`` of
``A G``, which are real. If none exceeds ``r < 1`` in magnitude, the gap is at most

    tr(A G A G) * (-r - log(1 - r)) / r**2.

Both the root of that trace and any induced norm of ``A G`` can serve as ``r``. The first is the
smaller with few variables, and the second with many. All of it takes sparse products only.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, log1p, sqrt

cdef enum:
    ROWS_PER_TASK = 64
    TASKS_BETWEEN_SIGNALS = 16  # On each thread.


cdef void add_row(
    Sums* sums, Py_ssize_t i, const Symmetric* A, const Symmetric* G, const double* roots,
    const double* deviations, double* work,
) noexcept nogil:
    """Add row ``i``. ``roots`` are those of ``diag(A)``. ``work`` is zeros, and is left so."""
    cdef int64_t e, f
    cdef Py_ssize_t j, k
    cdef double value, total, trace = 0, row_sum = 0
    for e in range(A.starts[i], A.starts[i + 1]):  # work = (A @ G)[i]
        k, value = A.index[e], A.values[e]
        sums.norm += fabs(value) * deviations[i] * deviations[k]
        sums.sensitivity += (roots[i] * roots[k]) ** 2
        for f in range(G.starts[k], G.starts[k + 1]):
            work[G.index[f]] += value * G.values[f]
    for e in range(G.starts[i], G.starts[i + 1]):  # trace = work @ (G @ A)[i]
        k, total = G.index[e], 0
        sums.violation += fabs(G.values[e]) / (deviations[i] * deviations[k])
        for f in range(A.starts[k], A.starts[k + 1]):
            total += A.values[f] * work[A.index[f]]
        trace += G.values[e] * total
    for e in range(A.starts[i], A.starts[i + 1]):
        k = A.index[e]
        for f in range(G.starts[k], G.starts[k + 1]):
            j = G.index[f]
            row_sum += fabs(work[j]) * roots[j]
            work[j] = 0
    sums.square_trace += trace
    sums.radius = max(sums.radius, row_sum / roots[i])


cdef double error_bound(const Sums* sums, double noise) noexcept nogil:
    """``noise`` is the rounding error of an entry of ``G``, which the bound makes room for."""
    cdef double margin = noise * sqrt(sums.sensitivity)
    cdef double length = sqrt(fabs(sums.square_trace)) + margin
    cdef double r = min(length, sums.radius + margin)
    if not (r < 1 and length < INFINITY):
        return INFINITY
    if r < 1e-3:  # The formula would cancel, and this is above its series.
        return length * length * (1 + r) / 2
    return length * length * (-r - log1p(-r)) / (r * r)


def subgradient(const double[:] gradient, const double[:] values, const double[:] penalties):
    """The entries of the minimum-norm subgradient, with their signs."""
    cdef Py_ssize_t e
    result = np.empty(gradient.shape[0])
    cdef double[::1] out = result
    for e in range(out.shape[0]):
        out[e] = subgradient_entry(gradient[e], values[e], penalties[e])
    return result


cdef class _Unfolded:
    """Both triangles of a ``Precision``."""

    cdef Symmetric matrix
    cdef object arrays

    def __init__(self, folded):
        cdef const int32_t[::1] rows = folded.rows, columns = folded.columns
        cdef const double[::1] entries = folded.values, diagonal = folded.diagonal
        cdef Py_ssize_t e, i, j, size = diagonal.shape[0]
        cdef int64_t[::1] starts = np.ones(size + 1, np.int64)
        cdef int32_t[::1] index = np.empty(size + 2 * entries.shape[0], np.int32)
        cdef double[::1] values = np.empty(index.shape[0])
        for e in range(entries.shape[0]):
            starts[rows[e]] += 1
            starts[columns[e]] += 1
        for i in range(1, size):
            starts[i] += starts[i - 1]
        starts[size] = index.shape[0]
        for i in range(size):  # Each row is filled from its end.
            starts[i] -= 1
            index[starts[i]], values[starts[i]] = i, diagonal[i]
        for e in range(entries.shape[0]):
            i, j = rows[e], columns[e]
            starts[i] -= 1
            starts[j] -= 1
            index[starts[i]], index[starts[j]] = j, i
            values[starts[i]] = values[starts[j]] = entries[e]
        self.matrix = Symmetric(&starts[0], &index[0], &values[0])
        self.arrays = starts, index, values


def measure(precision, subgradient, const double[::1] deviations, double noise, int n_threads):
    """``(optimality, error_bound)``. Both matrices are given as a ``Precision``.

    ``deviations`` are the variables' standard deviations, and ``noise`` the error of an entry of
    ``subgradient``. The result does not depend on ``n_threads``.
    """
    cdef _Unfolded A = _Unfolded(precision), G = _Unfolded(subgradient)
    cdef const double[::1] roots = np.sqrt(precision.diagonal)
    cdef Py_ssize_t size = roots.shape[0], n_tasks = (size + ROWS_PER_TASK - 1) // ROWS_PER_TASK
    cdef Py_ssize_t i, task, last, done = 0
    cdef double[:, ::1] work = np.zeros((n_threads, size))
    cdef double[:, ::1] table = np.zeros((n_tasks, sizeof(Sums) // sizeof(double)))
    cdef Sums* parts = <Sums*>&table[0, 0]
    cdef Sums total = Sums(0, 0, 0, 0, 0)
    while done < n_tasks:
        last = min(done + TASKS_BETWEEN_SIGNALS * n_threads, n_tasks)
        for task in prange(done, last, nogil=True, num_threads=n_threads, schedule="dynamic"):
            for i in range(task * ROWS_PER_TASK, min((task + 1) * ROWS_PER_TASK, size)):
                add_row(
                    &parts[task], i, &A.matrix, &G.matrix, &roots[0], &deviations[0],
                    &work[threadid(), 0],
                )
        done = last
        PyErr_CheckSignals()
    for task in range(n_tasks):
        total.violation += parts[task].violation
        total.norm += parts[task].norm
        total.square_trace += parts[task].square_trace
        total.radius = max(total.radius, parts[task].radius)
        total.sensitivity += parts[task].sensitivity
    return total.violation / total.norm, error_bound(&total, noise)
