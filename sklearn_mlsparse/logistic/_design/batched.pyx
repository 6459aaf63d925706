"""``Lines.dot`` and ``Lines.combine`` for many vectors at once, such as one for each class or for
each penalty of a path. Dense lines go through GEMM, a tile at a time, and are never copied whole.

Sums are float64, and depend on ``n_threads`` but not on how the threads are scheduled. BLAS should
be held to one thread meanwhile.
"""

import numpy as np

from ..._runtime.threads import check_interrupt, team_for

from cython.parallel cimport prange
from libc.stdint cimport INT32_MAX, int64_t
from scipy.linalg.cython_blas cimport dgemm

from .lines cimport Lines, LineSet, require


cdef extern from "batched.h" nogil:
    enum: PANEL
    void copy_tile(const LineSet *, const int64_t *, int64_t, int64_t, int64_t, int64_t, double *)
    void dot_panel(const LineSet *, const int64_t *, int64_t, int64_t, const double *, int64_t,
                   double *, int64_t)


cdef enum:
    FEWEST_VECTORS = 4  # With fewer, a loop over the vectors beats the packing that GEMM does.
    TILE_LINES = 64  # A tile of TILE_LINES by TILE_LENGTH float64 stays in a core's L2 cache.
    TILE_LENGTH = 1024
    PRODUCTS_PER_THREAD = 4000000  # Multiply-adds. Fewer do not repay waking a thread.
    PRODUCTS_PER_NANOSECOND = 20  # Roughly, on one thread, beside 1 ns to read a dense entry.
    SPARSE_PANEL_COST = 10  # Rough nanoseconds for a sparse entry to meet a panel of vectors.
    PRODUCTS_PER_ROUND = 2000000000  # Multiply-adds of one thread between two looks for Ctrl-C.


cdef struct Product:
    const LineSet *lines
    const int64_t *which
    bint combining  # Whether the sum runs over the lines, rather than along each of them.
    const double *operand
    int n_vectors, operand_step, out_step


cdef struct Range:
    int64_t first, last


def dot_many(Lines lines, const int64_t[::1] which, vectors, out, int n_threads):
    """``out[:, :len(which)] = vectors @ lines[which].T``"""
    if not suits(vectors, out):
        lines.dot(which, vectors, out, n_threads)
    elif lines.indices is None:
        multiply_dense(lines, which, False, vectors, out, n_threads)
    else:
        dot_sparse(lines, which, vectors, out, n_threads)


def combine_many(Lines lines, const int64_t[::1] which, factors, out, int n_threads):
    """``out[:, :length] = factors[:, :len(which)] @ lines[which]``"""
    if lines.indices is None and suits(factors, out):
        multiply_dense(lines, which, True, factors, out, n_threads)
    else:
        lines.combine(which, factors, out, n_threads)


cdef const int64_t *pointer_to(const int64_t[::1] which) except? NULL:
    if which is None:
        return NULL
    return &which[0]


cdef bint suits(operand, out) except -1:
    """Whether there are enough vectors, and rows short enough for the 32-bit integers of BLAS."""
    return len(operand) >= FEWEST_VECTORS and max(operand.shape[1], out.shape[1]) <= INT32_MAX


cdef dot_sparse(Lines lines, const int64_t[::1] which, vectors, double[:, ::1] out, int n_threads):
    cdef int64_t top, height, entries = lines.entries(which)
    cdef int part, n_parts = <int> max(1, min(n_threads, entries * PANEL // PRODUCTS_PER_THREAD))
    cdef int64_t[::1] bounds = lines.split(which, entries, n_parts)
    require(vectors.shape == (out.shape[0], lines.set.length) and out.shape[1] >= bounds[n_parts])
    if bounds[n_parts] == 0:
        return
    cdef const int64_t *chosen = pointer_to(which)
    memory = np.zeros((lines.set.length + 1) * PANEL)
    aligned = memory[-memory.ctypes.data % 64 // 8 :]  # A row would otherwise touch a third line.
    side_by_side = aligned[: lines.set.length * PANEL].reshape(-1, PANEL)
    cdef const double[:, ::1] panel = side_by_side
    for top in range(0, out.shape[0], PANEL):
        height = min(PANEL, out.shape[0] - top)
        side_by_side[:, :height] = vectors[top : top + height].T
        n_threads = team_for(n_parts, SPARSE_PANEL_COST * entries)
        for part in prange(n_parts, nogil=True, num_threads=n_threads):
            dot_panel(&lines.set, chosen, bounds[part], bounds[part + 1], &panel[0, 0], height,
                      &out[top, 0], out.shape[1])
        check_interrupt()


cdef multiply_dense(Lines lines, const int64_t[::1] which, bint combining,
                    const double[:, ::1] operand, double[:, ::1] out, int n_threads):
    """The threads share the longer side of the matrix. If the sum runs over that side, then each
    thread has a result of its own, which is small because the other side is short."""
    cdef int64_t count = lines.set.count if which is None else which.shape[0]
    cdef int64_t length = lines.set.length, width = length if combining else count
    cdef int64_t products = lines.entries(which) * operand.shape[0]
    require(operand.shape[0] == out.shape[0] and out.shape[1] >= width)
    require(operand.shape[1] >= count if combining else operand.shape[1] == length)
    out[:, :width] = 0
    if products == 0:
        return
    cdef Product product = Product(
        &lines.set, pointer_to(which), combining, &operand[0, 0],
        operand.shape[0], operand.shape[1], out.shape[1],
    )
    cdef int part, n_parts = <int> max(1, min(n_threads, products // PRODUCTS_PER_THREAD))
    cdef bint share_lines = count > length
    cdef int64_t turn, piece, side = max(count, length)
    cdef int64_t n_pieces = n_parts * (1 + products // n_parts // PRODUCTS_PER_ROUND)
    cdef int n_sums = n_parts - 1 if share_lines == combining else 0
    cdef double[:, :, ::1] sums = np.zeros((n_sums, out.shape[0], out.shape[1]))
    cdef double[:, ::1] tiles = np.empty((n_parts, TILE_LINES * TILE_LENGTH))
    for turn in range(n_pieces // n_parts):
        n_threads = team_for(n_parts, count * length + products // PRODUCTS_PER_NANOSECOND)
        for part in prange(n_parts, nogil=True, num_threads=n_threads):
            piece = turn * n_parts + part
            add_product(&product,
                        share(count, piece, n_pieces) if share_lines else share(count, 0, 1),
                        share(length, 0, 1) if share_lines else share(side, piece, n_pieces),
                        &tiles[part, 0], &sums[part - 1, 0, 0] if n_sums and part else &out[0, 0])
        check_interrupt()
    for part in range(n_sums):
        np.asarray(out)[:, :width] += np.asarray(sums)[part, :, :width]


cdef inline Range share(int64_t size, int64_t piece, int64_t n_pieces) noexcept nogil:
    return Range(size * piece // n_pieces, size * (piece + 1) // n_pieces)


cdef void add_product(const Product *p, Range lines, Range positions, double *buffer,
                      double *out) noexcept nogil:
    """Add the terms of the product that hold these positions of these lines."""
    cdef const LineSet *matrix = p.lines
    cdef bint in_place = (p.which == NULL and matrix.wide_values and matrix.stride == 1
                          and matrix.length <= matrix.step <= INT32_MAX)
    # Each call reads and writes its part of the result, which a longer sum repays.
    cdef int64_t most_lines = 2 * TILE_LINES if in_place and p.combining else TILE_LINES
    cdef int64_t first, start = positions.first
    cdef int count, length, tile_step, n_vectors = p.n_vectors
    cdef int operand_step = p.operand_step, out_step = p.out_step
    cdef double one = 1
    cdef double *tile = buffer
    while start < positions.last:
        length = tile_step = <int> min(TILE_LENGTH, positions.last - start)
        first = lines.first
        while first < lines.last:
            count = <int> min(most_lines, lines.last - first)
            if in_place:
                tile = <double *> matrix.values + first * matrix.step + start
                tile_step = <int> matrix.step
            else:
                copy_tile(matrix, p.which, first, count, start, length, tile)
            if p.combining:
                # out[:, start:][:, :length] += operand[:, first:][:, :count] @ tile
                dgemm("N", "N", &length, &n_vectors, &count, &one, tile, &tile_step,
                      <double *> p.operand + first, &operand_step, &one, out + start, &out_step)
            else:
                # out[:, first:][:, :count] += operand[:, start:][:, :length] @ tile.T
                dgemm("T", "N", &count, &n_vectors, &length, &one, tile, &tile_step,
                      <double *> p.operand + start, &operand_step, &one, out + first, &out_step)
            first += count
        start += length
