"""One sweep of regressions, each of a variable on its neighbours.

``W`` equals ``S`` on the diagonal and on the edges. With the rest of ``W`` held, the other entries
of column ``j`` give the largest determinant at ``W[:, N] @ b``, where ``b`` regresses ``j`` on its
neighbours ``N``. The determinant is a concave quadratic in that column, so any over-relaxation
under 2 raises it too.

Writing a column touches a cache line in every row. So columns are relaxed in blocks: until a block
ends, its new entries stand only in its own rows.
"""

import numpy as np

from ..._runtime.threads import check_interrupt

from ..._include.blas cimport axpy, dot, solve_definite

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

cdef enum:
    BLOCK = 32


cdef inline double entry(
    const double* W, Py_ssize_t size, Py_ssize_t first, Py_ssize_t a, Py_ssize_t b
) noexcept nogil:
    """``W[a, b]``, during the block that starts at ``first``."""
    return W[b * size + a] if first <= b < first + BLOCK else W[a * size + b]


cdef double regress(
    const double* W, Py_ssize_t size, Py_ssize_t first, Py_ssize_t j, const int32_t* members,
    int count, double* gram, double* coefs,
) noexcept nogil:
    """Regress ``j`` on the ``members``. Returns the variance left, or 0 if they are dependent."""
    cdef int a, b
    cdef double variance = 1
    for a in range(count):
        coefs[a] = W[j * size + members[a]]
        for b in range(a, count):
            gram[<Py_ssize_t>a * count + b] = entry(W, size, first, members[a], members[b])
    if not solve_definite(count, gram, coefs):
        return 0
    for a in range(count):
        variance -= coefs[a] * W[j * size + members[a]]
    return variance


cdef double relax(
    double* W, int size, Py_ssize_t first, Py_ssize_t j, const int32_t* members, int count,
    double* coefs, double omega, double* target,
) noexcept nogil:
    """Move row and column ``j`` past their regression's. Returns the squared distance to that."""
    cdef int a
    cdef Py_ssize_t i
    cdef double* row = W + j * size
    cdef double change
    memset(target, 0, size * sizeof(double))
    for a in range(count):  # target = coefs @ W[members]
        axpy(size, coefs[a], W + <Py_ssize_t>members[a] * size, target)
    for i in range(first, j):
        target[i] = 0
        for a in range(count):
            target[i] += coefs[a] * W[i * size + members[a]]
    for a in range(count):
        target[members[a]] = row[members[a]]
    target[j] = row[j]
    axpy(size, -1, row, target)
    change = dot(size, target, target)
    axpy(size, omega, target, row)
    for i in range(size):  # Subnormal numbers would be very slow.
        row[i] = row[i] if fabs(row[i]) > 1e-100 else 0
    for i in range(first, min(first + BLOCK, size)):
        W[i * size + j] = row[i]
    return change


def sweep(
    double[:, ::1] W,
    const int64_t[::1] starts,
    const int32_t[::1] neighbours,
    double[::1] coefs,
    double[::1] variances,
    *,
    double omega,
    double least_variance,
):
    """Relax each column of ``W``, whose diagonal is 1, on the connected graph given in CSR form.

    ``coefs`` and ``variances`` receive the regressions. A column that would be left with less than
    ``least_variance`` is skipped. Returns the sum of the squared changes, and the number skipped.
    """
    cdef Py_ssize_t size = W.shape[0], first, last, i, j, n_skipped = 0
    cdef Py_ssize_t widest = np.diff(starts).max()
    cdef double[::1] gram = np.empty(widest * widest), target = np.empty(size)
    cdef const int32_t* members
    cdef double change = 0
    cdef int count
    cdef double* entries = &W[0, 0]
    for first in range(0, size, BLOCK):
        last = min(first + BLOCK, size)
        with nogil:
            for j in range(first, last):
                members, count = &neighbours[starts[j]], starts[j + 1] - starts[j]
                variances[j] = regress(
                    entries, size, first, j, members, count, &gram[0], &coefs[starts[j]]
                )
                if variances[j] > least_variance:
                    change += relax(
                        entries, size, first, j, members, count, &coefs[starts[j]], omega,
                        &target[0],
                    )
                else:
                    n_skipped += 1
            for i in range(size):
                for j in range(first, last):
                    entries[i * size + j] = entries[j * size + i]
        check_interrupt()
    return change, n_skipped
