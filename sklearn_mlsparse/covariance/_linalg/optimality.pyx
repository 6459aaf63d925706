"""How far a positive definite precision ``A`` is from optimal, given a subgradient ``G`` at it.

The *optimality* is the paper's measure, ``|G|_1 / |A|_1``.

The *error bound* is on the objective. ``inv(A) + G`` is within the penalty of ``S``, so it is a
feasible dual point. Its duality gap is ``sum(e - log(1 + e))`` over the eigenvalues ``e`` of
``A G``, which are real. If none exceeds ``r < 1`` in magnitude, the gap is at most

    tr(A G A G) * (-r - log(1 - r)) / r**2.

Both the root of that trace and any induced norm of ``A G`` can serve as ``r``. The first is the
smaller with few variables, and the second with many. It takes one product, ``A G``.
"""

import numpy as np
import scipy.sparse as sp

from .pairs import unfold
from .products import multiply_rows

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, log1p, sqrt

from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted

cdef enum:
    ROWS_PER_TASK = 64
    STRIP = 512  # Rows that are made dense at a time. More suit BLAS, and take more memory.
    DENSE_GAIN = 32  # The multiplications that BLAS does in the time of one in the sparse product.
    POWER_STEPS = 12  # More steps tighten a bound on a norm, at one sparse product each.

# A hub of degree d puts d * d entries in A G. Past both of these counts of multiplications, in all
# and for each entry of A, the product would outlast the solve, and a looser bound is used.
cdef double MOST_WORK = 1e9, MOST_WORK_PER_ENTRY = 5e3


cdef Sums sum_entries(
    Py_ssize_t size, const Symmetric* A, const Symmetric* G, const double* roots,
    const double* deviations,
) noexcept nogil:
    """The sums that need no product. ``roots`` are those of ``diag(A)``."""
    cdef Sums sums = Sums(0, 0, 0, 0, 0)
    cdef Py_ssize_t i
    cdef int64_t e
    for i in range(size):
        for e in range(A.starts[i], A.starts[i + 1]):
            sums.norm += fabs(A.values[e]) * deviations[i] * deviations[A.index[e]]
            sums.sensitivity += (roots[i] * roots[A.index[e]]) ** 2
        for e in range(G.starts[i], G.starts[i + 1]):
            sums.violation += fabs(G.values[e]) / (deviations[i] * deviations[G.index[e]])
    return sums


cdef void add_product_row(
    Sums* sums, Py_ssize_t i, Py_ssize_t size, const Symmetric* A, const Symmetric* G,
    const double* roots, double* work,
) noexcept nogil:
    """Add row ``i`` of ``A G`` to the trace and the radius. ``work`` is zeros, and is left so."""
    cdef int64_t e, f, n_written = 0
    cdef Py_ssize_t j, k
    cdef double value, total, trace = 0, row_sum = 0
    for e in range(A.starts[i], A.starts[i + 1]):  # work = (A @ G)[i]
        k, value = A.index[e], A.values[e]
        n_written += G.starts[k + 1] - G.starts[k]
        for f in range(G.starts[k], G.starts[k + 1]):
            work[G.index[f]] += value * G.values[f]
    for e in range(G.starts[i], G.starts[i + 1]):  # trace = work @ (G @ A)[i]
        k, total = G.index[e], 0
        for f in range(A.starts[k], A.starts[k + 1]):
            total += A.values[f] * work[A.index[f]]
        trace += G.values[e] * total
    if n_written > size:
        for j in range(size):
            row_sum += fabs(work[j]) * roots[j]
            work[j] = 0
    else:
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


cpdef double with_duality_gap(
    double error_bound, double gap, double magnitude, double epsilon
) noexcept nogil:
    """The lower of a bound and the ``gap`` at a solver's own ``W``, which is NaN if it has none.

    The gap is the lower where ``A`` is ill-conditioned. Rounding, of ``epsilon``, can leave ``W``
    just past its bounds, which adds that share of ``magnitude``, the 1-norm of ``A``.
    """
    gap = fabs(gap) + max(epsilon / 2, 1e-15) * magnitude
    return gap if gap < error_bound else error_bound


cpdef double certify(
    double optimality, double error_bound, double max_optimality, double max_error
) noexcept nogil:
    """The stopping rule: the factor by which the error of ``A`` must still fall, or at most 1.

    The objective's error is of second order in that of ``A``.
    """
    cdef double excess = optimality / max_optimality
    if not excess <= 1 and error_bound == INFINITY:  # Such a check need not bound the error.
        return excess
    return max(sqrt(error_bound / max_error), excess)


def subgradient(const double[:] gradient, const double[:] values, const double[:] penalties):
    """The entries of the minimum-norm subgradient, with their signs."""
    cdef Py_ssize_t e
    result = np.empty(gradient.shape[0])
    cdef double[::1] out = result
    for e in range(out.shape[0]):
        out[e] = subgradient_entry(gradient[e], values[e], penalties[e])
    return result


cdef Symmetric view(arrays):
    cdef const double[::1] values = arrays[0]
    cdef const int32_t[::1] index = arrays[1]
    cdef const int64_t[::1] starts = arrays[2]
    return Symmetric(&starts[0], &index[0], &values[0])


cdef int add_products(
    Sums* sums, const Symmetric* A, const Symmetric* G, const double[::1] roots, int n_threads
) except -1:
    cdef Py_ssize_t size = roots.shape[0], n_tasks = (size + ROWS_PER_TASK - 1) // ROWS_PER_TASK
    cdef Py_ssize_t i, task
    cdef Watch watch = Watch(0, False)
    cdef double[:, ::1] work = np.zeros((n_threads, size))
    cdef double[:, ::1] table = np.zeros((n_tasks, sizeof(Sums) // sizeof(double)))
    cdef Sums* parts = <Sums*>&table[0, 0]
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="dynamic"):
        if not is_interrupted(&watch):
            for i in range(task * ROWS_PER_TASK, min((task + 1) * ROWS_PER_TASK, size)):
                add_product_row(&parts[task], i, size, A, G, &roots[0], &work[threadid(), 0])
    raise_if_interrupted(&watch)
    for task in range(n_tasks):
        sums.square_trace += parts[task].square_trace
        sums.radius = max(sums.radius, parts[task].radius)
    return 0


def product_tile(A_rows, G_rows, n_threads):
    """The tile of ``A G`` from these rows of each. ``G`` is symmetric: its rows are its columns."""
    tile = np.empty((len(A_rows), len(G_rows)))
    multiply_rows(A_rows, G_rows, tile, False, False, n_threads)
    return tile


def dense_products(A_arrays, G_arrays, roots, n_threads):
    """The trace and the radius by BLAS, from one tile of ``A G`` and its mirror at a time."""
    A, G = sp.csr_array(A_arrays), sp.csr_array(G_arrays)
    strips = [slice(start, start + STRIP) for start in range(0, len(roots), STRIP)]
    trace, row_sums = 0.0, np.zeros(len(roots))
    for n_before, rows in enumerate(strips):
        A_rows, G_rows = A[rows].toarray(), G[rows].toarray()
        tile = product_tile(A_rows, G_rows, n_threads)
        trace += np.einsum("ij,ji", tile, tile)
        row_sums[rows] += abs(tile) @ roots[rows]
        for columns in strips[:n_before]:
            tile = product_tile(A_rows, G[columns].toarray(), n_threads)
            mirror = product_tile(A[columns].toarray(), G_rows, n_threads)
            trace += 2 * np.einsum("ij,ji", tile, mirror)
            row_sums[rows] += abs(tile) @ roots[columns]
            row_sums[columns] += abs(mirror) @ roots[rows]
    return trace, (row_sums / roots).max()


def bound_products(A_arrays, G_arrays, roots):
    """Bounds on the trace and the radius, from ``|A| |G|``. They are looser, and linear in cost."""
    A, G = abs(sp.csr_array(A_arrays)), abs(sp.csr_array(G_arrays))
    A_norm, diagonal = spectral_bound(A, 1 / roots), roots * roots
    return A_norm**2 * (diagonal @ (G.power(2) @ diagonal)), A_norm * spectral_bound(G, roots)


def spectral_bound(matrix, scale):
    """An upper bound on the norm of a symmetric non-negative matrix, scaled on both sides.

    Every positive ``x`` gives one, ``max(matrix @ x / x)``, and the power method lowers it.
    """
    x = np.ones(len(scale))
    for _ in range(POWER_STEPS):
        image = scale * (matrix @ (scale * x))
        bound = (image / x).max()
        x = np.sqrt(x * image / (image.max() or 1)) + 1e-30  # The mean stops it from oscillating.
    return bound


def measure(
    precision, subgradient, const double[::1] deviations, double noise, int n_threads,
    tuple error_norms=(0, 0), double max_residual=INFINITY,
):
    """``(optimality, error_bound)``. Both matrices are given as a ``Precision``.

    ``deviations`` are the variables' standard deviations. The bound allows for two kinds of error
    ``E`` in ``subgradient``: rounding of ``noise`` in each entry, and an error for which
    ``A^1/2 E A^1/2`` has these ``error_norms``, Frobenius and spectral. The bound is skipped, and
    ``inf``, if the optimality is over ``max_residual``. Neither depends on ``n_threads``.
    """
    A_arrays, G_arrays = unfold(*precision), unfold(*subgradient)
    cdef const double[::1] roots = np.sqrt(precision.diagonal)
    cdef Symmetric A = view(A_arrays), G = view(G_arrays)
    cdef Sums sums = sum_entries(roots.shape[0], &A, &G, &roots[0], &deviations[0])
    if sums.violation > max_residual * sums.norm:
        return sums.violation / sums.norm, INFINITY
    cdef double work = np.diff(A_arrays[2]).astype(np.float64) @ np.diff(G_arrays[2])
    # Less than a strip is charged as a whole one, for the fixed cost of making it dense.
    cdef double dense_work = float(max(roots.shape[0], STRIP)) ** 3 / DENSE_GAIN
    if min(work, dense_work) > max(MOST_WORK, MOST_WORK_PER_ENTRY * len(A_arrays[0])):
        sums.square_trace, sums.radius = bound_products(A_arrays, G_arrays, roots.base)
    elif dense_work < work:
        sums.square_trace, sums.radius = dense_products(A_arrays, G_arrays, roots.base, n_threads)
    else:
        add_products(&sums, &A, &G, roots, n_threads)
    sums.square_trace = (sqrt(fabs(sums.square_trace)) + error_norms[0]) ** 2
    sums.radius += error_norms[1]
    return sums.violation / sums.norm, error_bound(&sums, noise)
