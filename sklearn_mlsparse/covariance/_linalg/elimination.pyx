"""The inverse of a sparse positive definite matrix, for far less than a dense inversion.

Variables of low degree are eliminated first, as ``L D L'``. What is left, the core, is inverted
densely, and triangular solves carry its inverse back to the rest.
"""

import numpy as np

from ..._runtime.threads import check_interrupt

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport log
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from ..._include.blas cimport cholesky, gemm, invert_factor, trmm
from .subnormal cimport tiny

cdef extern from "elimination.h" nogil:
    enum: LANES
    int count_bits(uint64_t)
    void solve_backward(
        void*, Py_ssize_t, Py_ssize_t, const int64_t*, const int32_t*, const void*, const double*,
        double,
    )

cdef enum:
    # Dense arithmetic is about this many times as fast as sparse. So a variable that is linked to
    # over one in this many of the rest is cheaper in the core.
    CORE_PER_DEGREE = 12
    MIN_CORE = 32  # Variables. A smaller core would save less time than choosing pivots takes.
    # Eliminated together in a large core, which is updated in strips of twice as many rows. More
    # make faster products. A small core takes half, since their factors would be much of its work.
    PIVOTS = 128


def minimum_degree(
    Py_ssize_t size, const int32_t[::1] rows, const int32_t[::1] columns, Py_ssize_t max_entries
):
    """``(order, degrees, neighbours)``: the variables to eliminate and the pattern of ``L``."""
    cdef Py_ssize_t words = (size + 63) // 64
    cdef uint64_t[:, ::1] graph = np.zeros((size, words), np.uint64)
    cdef int32_t[::1] degree = np.zeros(size, np.int32), used = np.empty(words, np.int32)
    cdef int32_t[::1] order = np.empty(size, np.int32)
    cdef int64_t[::1] degrees = np.empty(size, np.int64)
    cdef int32_t[::1] neighbours = np.empty(max_entries, np.int32)
    cdef Py_ssize_t e, i, j, w, n_used, done = 0, total = 0
    cdef uint64_t bits, one = 1
    cdef int32_t least
    for e in range(rows.shape[0]):
        i, j = rows[e], columns[e]
        graph[i, j >> 6] |= one << (j & 63)
        graph[j, i >> 6] |= one << (i & 63)
        degree[i] += 1
        degree[j] += 1
    while size - done > MIN_CORE:
        j, least = 0, <int32_t>size
        for i in range(size):  # Apart from the search for its place, this loop vectorises.
            least = min(least, degree[i])
        while degree[j] != least:
            j += 1
        if degree[j] * CORE_PER_DEGREE > size - done or total + degree[j] > max_entries:
            break
        order[done], degrees[done], degree[j], n_used = j, degree[j], size, 0
        for w in range(words):
            bits = graph[j, w]
            used[n_used] = w
            n_used += bits != 0
            while bits:
                neighbours[total] = 64 * w + count_bits(~bits & (bits - 1))
                bits &= bits - 1
                total += 1
        for e in range(total - degrees[done], total):  # Its neighbours become a clique.
            i = neighbours[e]
            for w in range(n_used):
                bits = graph[j, used[w]] & ~graph[i, used[w]]
                if bits:
                    graph[i, used[w]] |= bits
                    degree[i] += count_bits(bits)
            graph[i, i >> 6] &= ~(one << (i & 63))
            graph[i, j >> 6] &= ~(one << (j & 63))
            degree[i] -= 2
        done += 1
        check_interrupt()
    return order.base[:done], degrees.base[:done], neighbours.base[:total]


def factorise(
    const int64_t[::1] matrix_starts,
    const int32_t[::1] matrix_index,
    const double[::1] matrix_values,
    const double[::1] diagonal,
    const int64_t[::1] starts,
    const int32_t[::1] index,
    double[::1] factor,
    double[::1] pivots,
    floating[:, ::1] out,
):
    """Fill in ``L`` and ``D``, and put the core's upper triangle in the corner of ``out``.

    The matrix is a strict upper triangle by rows, and ``L`` is by sorted columns. False if a pivot
    is not positive.
    """
    cdef Py_ssize_t size = diagonal.shape[0], n_sparse = pivots.shape[0], i, j, k, e, following
    cdef double[::1] work = np.zeros(size)
    # Each finished column waits in the list of the next row that it updates.
    cdef int64_t[::1] cursor = np.array(starts), head = np.full(size, -1, np.int64)
    cdef int64_t[::1] behind = np.empty(size, np.int64)
    cdef double scale
    for j in range(size):
        work[j] = diagonal[j]
        for e in range(matrix_starts[j], matrix_starts[j + 1]):
            work[matrix_index[e]] = matrix_values[e]
        k = head[j]
        while k >= 0:
            scale, following = factor[cursor[k]] * pivots[k], behind[k]
            for e in range(cursor[k], starts[k + 1]):
                work[index[e]] -= scale * factor[e]
            cursor[k] += 1
            if cursor[k] < starts[k + 1]:
                behind[k], head[index[cursor[k]]] = head[index[cursor[k]]], k
            k = following
        if j >= n_sparse:
            for i in range(j, size):
                out[j, i], work[i] = <floating>(work[i] + tiny(<floating>0)), 0
        elif not work[j] > 0:
            return False
        else:
            pivots[j] = work[j]
            for e in range(starts[j], starts[j + 1]):
                factor[e], work[index[e]] = work[index[e]] / work[j] + tiny(<floating>0), 0
            if starts[j] < starts[j + 1]:
                behind[j], head[index[starts[j]]] = head[index[starts[j]]], j
        check_interrupt()
    return True


def invert_corner(floating[:, ::1] matrix, Py_ssize_t first, int n_threads, bint invert=True):
    """Invert ``matrix[first:, first:]`` in its upper triangle, by block Gauss-Jordan steps.

    Returns its log-determinant, or NaN if it is not positive definite. LAPACK would do the same
    arithmetic, but could neither be interrupted nor use the kernels' threads. Without
    ``invert`` it finds only the log-determinant, in a third of the time, and spoils the matrix.
    """
    cdef Py_ssize_t stride = matrix.shape[1], size = matrix.shape[0] - first
    cdef floating* core = &matrix[first, first]
    cdef floating* row
    dtype = np.float32 if floating is float else np.float64
    cdef floating[:, ::1] panel = np.empty((min(PIVOTS, size), size), dtype)
    cdef floating[:, ::1] pivot = np.empty((PIVOTS, PIVOTS), dtype)
    cdef Py_ssize_t top, count, i, j, strip, left
    cdef Py_ssize_t height = 2 * PIVOTS if size > 8 * PIVOTS else PIVOTS
    cdef double logdet = 0
    n_threads = min(n_threads, 1 + size // (2 * PIVOTS))
    for top in range(0, size, height // 2):
        count, left = min(height // 2, size - top), 0 if invert else top + height // 2
        with nogil:
            # With the pivots' rows moved to the panel, one update serves every part of the matrix.
            for j in range(left, top):
                for i in range(count):
                    panel[i, j], core[j * stride + top + i] = core[j * stride + top + i], 0
            for i in range(count):
                row = core + (top + i) * stride + top
                memcpy(&pivot[i, i], row + i, (count - i) * sizeof(floating))
                memcpy(&panel[i, top], row, (size - top) * sizeof(floating))
                memset(row, 0, (size - top) * sizeof(floating))
                for j in range(count):
                    panel[i, top + j] = -1 if i == j else tiny(<floating>0)
        if not cholesky(count, &pivot[0, 0], PIVOTS):
            return np.nan
        for i in range(count):
            logdet += 2 * log(pivot[i, i])
        invert_factor(count, &pivot[0, 0], PIVOTS)  # BLAS's triangular solves are far slower.
        for strip in prange(left, size, PIVOTS, nogil=True, num_threads=n_threads):
            trmm(count, &pivot[0, 0], PIVOTS, min(PIVOTS, size - strip), &panel[0, strip], size)
        for strip in prange(
            left, size, height, nogil=True, num_threads=n_threads, schedule="dynamic"
        ):
            gemm(
                "T", "N", min(height, size - strip), size - strip, count, <floating>-1,
                &panel[0, strip], size, &panel[0, strip], size, <floating>1,
                core + strip * (stride + 1), stride,
            )
        check_interrupt()
    for i in range(size if invert else 0):
        for j in range(i, size):
            core[i * stride + j] = -core[i * stride + j]
    return logdet


cdef void extend_panel(
    floating[:, ::1] Z, const int64_t* starts, const int32_t* index, const floating* factor,
    const double* pivots, Py_ssize_t n_sparse, Py_ssize_t left, floating* panel,
) noexcept nogil:
    """Columns ``left:left + LANES`` of the inverse, from the core's rows of them."""
    cdef Py_ssize_t size = Z.shape[0], j, e, lane
    cdef Py_ssize_t count = min(LANES, (size if left >= n_sparse else n_sparse) - left)
    cdef Py_ssize_t first = 0 if left >= n_sparse else left
    memset(panel + first * LANES, 0, (size - first) * LANES * sizeof(floating))
    for j in range(n_sparse, size):
        for lane in range(count):
            panel[j * LANES + lane] = Z[left + lane, j]
    if left < n_sparse:
        for lane in range(count):  # The rows of inv(L) e outside the core. Few are not zero.
            panel[(left + lane) * LANES + lane] = 1
            j = left + lane
            while j < n_sparse and starts[j] < starts[j + 1]:
                e = starts[j]
                while e < starts[j + 1] and index[e] < n_sparse:
                    panel[index[e] * LANES + lane] -= (
                        factor[e] * panel[j * LANES + lane] + <floating>tiny(<floating>0)
                    )
                    e += 1
                j = index[starts[j]]  # Its parent in the elimination tree.
    solve_backward(panel, first, n_sparse, starts, index, factor, pivots, tiny(<floating>0))
    for j in range(first, n_sparse):
        if left >= n_sparse:
            memcpy(&Z[j, left], panel + j * LANES, count * sizeof(floating))
        else:
            for lane in range(count):
                Z[left + lane, j] = panel[j * LANES + lane]


def extend_inverse(
    floating[:, ::1] Z,
    const int64_t[::1] starts,
    const int32_t[::1] index,
    const floating[::1] factor,
    const double[::1] pivots,
    int n_threads,
):
    """Complete the upper triangle of ``Z``, whose corner holds both triangles of the core's."""
    cdef Py_ssize_t size = Z.shape[0], n_sparse = pivots.shape[0], left, first, last, stop
    cdef Py_ssize_t step = 16 * LANES * n_threads
    cdef floating[:, ::1] panels = np.empty((n_threads, (size + 1) * LANES), Z.base.dtype)
    cdef const int32_t* rows = &index[0] if index.shape[0] else NULL
    cdef const floating* values = &factor[0] if factor.shape[0] else NULL
    for first, stop in ((n_sparse, size), (0, n_sparse)):
        while first < stop:
            last = min(first + step, stop)
            for left in prange(
                first, last, LANES, nogil=True, num_threads=n_threads, schedule="dynamic"
            ):
                extend_panel(
                    Z, &starts[0], rows, values, &pivots[0], n_sparse, left,
                    <floating*>((<size_t>&panels[threadid(), 0] + 63) // 64 * 64),
                )
            first = last
            check_interrupt()


def permute(floating[:, ::1] matrix, const int32_t[::1] position, int n_threads):
    """``matrix[:] = matrix[ix_(position, position)]`` in the leading square, with no copy."""
    cdef Py_ssize_t size = position.shape[0], first, i, j
    cdef floating[:, ::1] held = np.empty((n_threads, size), matrix.base.dtype)
    cdef unsigned char[::1] placed = np.zeros(size, np.uint8)
    cdef floating* row
    with nogil:
        for i in prange(size, num_threads=n_threads):
            row = &held[threadid(), 0]
            memcpy(row, &matrix[i, 0], size * sizeof(floating))
            for j in range(size):  # What the kernels added against subnormal numbers is taken out.
                matrix[i, j] = row[position[j]] if abs(row[position[j]]) > 1e-80 else 0
        for first in range(size):  # The rows move along the cycles of the permutation.
            if placed[first] or position[first] == first:
                continue
            memcpy(&held[0, 0], &matrix[first, 0], size * sizeof(floating))
            j = first
            while position[j] != first:
                memcpy(&matrix[j, 0], &matrix[position[j], 0], size * sizeof(floating))
                placed[j], j = True, position[j]
            memcpy(&matrix[j, 0], &held[0, 0], size * sizeof(floating))
            placed[j] = True
