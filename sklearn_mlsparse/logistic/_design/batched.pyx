"""``Lines.dot`` and ``Lines.combine`` for many vectors at once, such as one for each class or for
each penalty of a path. Dense lines go through GEMM, a tile at a time, and are never copied whole.
Integers are converted in those tiles, for any number of vectors.

Sums are float64, and depend on ``n_threads`` but not on how the threads are scheduled. BLAS should
be held to one thread meanwhile.
"""

import numpy as np

from ..._runtime.threads import check_interrupt, team_for

from cython.parallel cimport prange
from libc.stdint cimport INT32_MAX, int64_t

from ..._include.blas cimport axpy, dot, gemm
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .costs cimport BAND, CACHED, CACHED_RATE, LINE, gemm_cost, parts_for
from .lines cimport Lines, LineSet, pointer_to, require


cdef extern from "batched.h" nogil:
    void copy_tile(const LineSet *, const int64_t *, int64_t, int64_t, int64_t, int64_t, double *)
    void dot_panel(const LineSet *, const int64_t *, int64_t, int64_t, const double *, int64_t,
                   double *, int64_t)


cdef enum:
    # A tile fills the cache, and has this much of each line. More reads longer runs of memory, and
    # fewer leave room for more lines.
    TILE_LENGTH = 1024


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
    if not suits(lines, vectors, out):
        lines.dot(which, vectors, out, n_threads)
    elif lines.indices is None:
        multiply_dense(lines, which, False, vectors, out, n_threads)
    else:
        dot_sparse(lines, which, vectors, out, n_threads)


def combine_many(Lines lines, const int64_t[::1] which, factors, out, int n_threads):
    """``out[:, :length] = factors[:, :len(which)] @ lines[which]``"""
    if lines.indices is not None:  # One result at a time stays in the cache.
        for k in range(len(factors)):
            lines.combine(which, factors[k : k + 1], out[k : k + 1], n_threads)
    elif suits(lines, factors, out):
        multiply_dense(lines, which, True, factors, out, n_threads)
    else:
        lines.combine(which, factors, out, n_threads)


cdef inline bint is_narrow(double n_vectors) noexcept nogil:
    """Whether a loop over so few vectors costs less than packing dense lines for GEMM."""
    return gemm_cost(n_vectors) >= 1 + 2 * n_vectors / CACHED_RATE


cdef bint suits(Lines lines, operand, out) except -1:
    """Whether to work by tiles or panels. The rows must suit the 32-bit integers of BLAS."""
    cdef double count = len(operand)
    if lines.indices is None:
        is_cheaper = lines.set.integer_bytes or not is_narrow(count)
    else:
        is_cheaper = 3 * count > LINE
    return is_cheaper and max(operand.shape[1], out.shape[1]) <= INT32_MAX


cdef dot_sparse(Lines lines, const int64_t[::1] which, vectors, double[:, ::1] out, int n_threads):
    cdef int64_t top, height, entries = lines.entries(which)
    cdef double cost = lines.cost(entries) * gemm_cost(LINE)
    cdef int part, n_parts = parts_for(cost, n_threads)
    cdef int64_t[::1] bounds = lines.split(which, entries, n_parts)
    require(vectors.shape == (out.shape[0], lines.set.length) and out.shape[1] >= bounds[n_parts])
    if bounds[n_parts] == 0:
        return
    cdef const int64_t *chosen = pointer_to(which)
    memory = np.zeros((lines.set.length + 1) * LINE)
    aligned = memory[-memory.ctypes.data % 64 // 8 :]  # A row would otherwise touch a third line.
    side_by_side = aligned[: lines.set.length * LINE].reshape(-1, LINE)
    cdef const double[:, ::1] panel = side_by_side
    for top in range(0, out.shape[0], LINE):
        height = min(LINE, out.shape[0] - top)
        side_by_side[:, :height] = vectors[top : top + height].T
        n_threads = team_for(n_parts, cost)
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
    cdef double cost = lines.entries(which) * gemm_cost(operand.shape[0])
    require(operand.shape[0] == out.shape[0] and out.shape[1] >= width)
    require(operand.shape[1] >= count if combining else operand.shape[1] == length)
    out[:, :width] = 0
    if cost == 0:
        return
    cdef Product product = Product(
        &lines.set, pointer_to(which), combining, &operand[0, 0],
        operand.shape[0], operand.shape[1], out.shape[1],
    )
    cdef int part, n_parts = parts_for(cost, n_threads)
    cdef bint share_lines = count > length
    cdef Watch watch = Watch(0, False)
    cdef int n_sums = n_parts - 1 if share_lines == combining else 0
    cdef double[:, :, ::1] sums = np.zeros((n_sums, out.shape[0], out.shape[1]))
    cdef double[:, ::1] tiles = np.empty((n_parts, CACHED))
    n_threads = team_for(n_parts, cost)
    for part in prange(n_parts, nogil=True, num_threads=n_threads):
        add_product(&product, share(count, part, n_parts) if share_lines else share(count, 0, 1),
                    share(length, 0, 1) if share_lines else share(length, part, n_parts),
                    &tiles[part, 0], &sums[part - 1, 0, 0] if n_sums and part else &out[0, 0],
                    &watch)
    raise_if_interrupted(&watch)
    for part in range(n_sums):
        np.asarray(out)[:, :width] += np.asarray(sums)[part, :, :width]


cdef inline Range share(int64_t size, int64_t piece, int64_t n_pieces) noexcept nogil:
    return Range(size * piece // n_pieces, size * (piece + 1) // n_pieces)


cdef void add_product(const Product *p, Range lines, Range positions, double *buffer,
                      double *out, Watch *watch) noexcept nogil:
    """Add the terms of the product that hold these positions of these lines."""
    cdef const LineSet *matrix = p.lines
    cdef bint in_place = (p.which == NULL and matrix.wide_values and matrix.stride == 1
                          and matrix.length <= matrix.step <= INT32_MAX)
    # Each call reads and writes its part of the result, which a longer sum repays.
    cdef int64_t most_lines = CACHED // TILE_LENGTH * (2 if in_place and p.combining else 1)
    cdef int64_t first, start = positions.first
    cdef int count, length, tile_step, n_vectors = p.n_vectors
    cdef int operand_step = p.operand_step, out_step = p.out_step
    cdef double one = 1
    cdef double *tile = buffer
    if is_narrow(n_vectors) and positions.last - start >= BAND:
        add_lines(p, lines, positions, buffer, out, watch)
        return
    while start < positions.last:
        length = tile_step = <int> min(TILE_LENGTH, positions.last - start)
        first = lines.first
        while first < lines.last and not is_interrupted(watch):
            count = <int> min(most_lines, lines.last - first)
            if in_place:
                tile = <double *> matrix.values + first * matrix.step + start
                tile_step = <int> matrix.step
            else:
                copy_tile(matrix, p.which, first, count, start, length, tile)
            if p.combining:
                # out[:, start:][:, :length] += operand[:, first:][:, :count] @ tile
                gemm("N", "N", n_vectors, length, count, one, <double *> p.operand + first,
                     operand_step, tile, tile_step, one, out + start, out_step)
            else:
                # out[:, first:][:, :count] += operand[:, start:][:, :length] @ tile.T
                gemm("N", "T", n_vectors, count, length, one, <double *> p.operand + start,
                     operand_step, tile, tile_step, one, out + first, out_step)
            first += count
        start += length


cdef void add_lines(const Product *p, Range lines, Range positions, double *buffer, double *out,
                    Watch *watch) noexcept nogil:
    """The same without GEMM. Each line is read in runs as long as the cache allows the vectors."""
    cdef int64_t a, k, start, stop, top = positions.first
    cdef int length
    while top < positions.last:
        stop = min(top + CACHED // 4, positions.last)
        for a in range(lines.first, lines.last):
            if a % BAND == 0 and is_interrupted(watch):
                return
            start = top
            while start < stop:
                length = <int> min(TILE_LENGTH, stop - start)
                copy_tile(p.lines, p.which, a, 1, start, length, buffer)
                for k in range(p.n_vectors):
                    if p.combining:
                        axpy(length, p.operand[k * p.operand_step + a], buffer,
                             out + k * p.out_step + start)
                    else:
                        out[k * p.out_step + a] += dot(
                            length, p.operand + k * p.operand_step + start, buffer
                        )
                start += length
        top = stop
