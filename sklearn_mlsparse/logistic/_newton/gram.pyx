"""A Hessian matrix from weighted rows."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from ..._include.blas cimport syrk
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._design.costs cimport BAND, LINE, gemm_cost, parts_for
from .._design.lines cimport Lines, LineSet, require


cdef extern from "gram.h" nogil:
    void read_rows(const LineSet *, int64_t, const int64_t *, int64_t, double *)
    bint pack_tile(const LineSet *, const int64_t *, const double *, int64_t, const int64_t *,
                   const double *, int64_t, void *, bint)


def read_row(Lines columns, const int64_t[::1] which, int64_t row):
    """``columns[which][:, row]``"""
    result = np.empty(which.shape[0])
    cdef double[::1] out = result
    cdef int64_t a
    columns.entries(which)
    require(0 <= row < columns.set.length)
    for a in range(which.shape[0]):
        read_rows(&columns.set, which[a], &row, 1, &out[a])
    return result


def draw_rows(const double[::1] curvature, const double[::1] rates, double start):
    """A systematic sample of the rows, and the roots of the weights that leave it unbiased.

    A row's chance is its curvature times its rate, or times the only one. ``start`` is uniform
    between 0 and 1.
    """
    cdef int64_t i, count = 0, n_samples = curvature.shape[0]
    cdef bint has_one_rate = rates.shape[0] == 1
    require(has_one_rate or rates.shape[0] == n_samples)
    drawn, weights = np.empty(n_samples, dtype=np.int64), np.empty(n_samples)
    cdef int64_t[::1] rows = drawn
    cdef double[::1] roots = weights
    cdef double chance, total = start
    with nogil:
        for i in range(n_samples):
            chance = curvature[i] * rates[0 if has_one_rate else i]
            chance = chance if chance < 1 else 1
            rows[count], roots[count], total = i, chance, total + chance
            count += (total >= count + 1) & (chance > 0)
        for i in range(count):
            roots[i] = sqrt(curvature[rows[i]] / roots[i])
    return drawn[:count], weights[:count]


def add_gram(floating[:, ::1] gram, Lines columns, const int64_t[::1] which,
             const double[::1] origin, const int64_t[::1] rows, const double[::1] roots,
             int n_threads):
    """``gram += B @ B.T`` with ``B = (columns[which][:, rows] - origin[:, None]) * roots``.

    ``gram`` is symmetric and ``rows`` increase. The product is taken at the width of ``gram``.
    """
    cdef int size = which.shape[0]
    cdef int64_t n_rows = rows.shape[0]
    columns.entries(which)
    require(gram.shape[0] == gram.shape[1] == origin.shape[0] == size and len(roots) == n_rows)
    if size == 0 or n_rows == 0:
        return
    require(0 <= rows[0] and rows[n_rows - 1] < columns.set.length)
    with nogil:
        add_to_gram(&gram[0, 0], &columns.set, &which[0], &origin[0], size, &rows[0], &roots[0],
                    n_rows, n_threads)


cdef int add_to_gram(floating *gram, const LineSet *columns, const int64_t *which,
                     const double *origin, int size, const int64_t *rows, const double *roots,
                     int64_t n_rows, int n_threads) except -1 nogil:
    """``add_gram`` for callers without the GIL."""
    cdef double cost = n_rows * size * gemm_cost(size / 2.0)
    # Each thread sums its own matrix, which only pays where it has many rows to add.
    cdef int part, n_parts = <int> min(parts_for(cost, n_threads), 1 + 2 * n_rows // size)
    cdef int64_t area = <int64_t> size * size, tile_size = min(n_rows, BAND) * size + 1
    cdef int64_t a, b
    cdef Watch watch = Watch(0, False)
    cdef floating *tiles = <floating *> calloc(n_parts * tile_size + (n_parts - 1) * area,
                                               sizeof(floating))
    if tiles == NULL:
        raise MemoryError("Out of memory for a Hessian matrix.")
    cdef floating *sums = tiles + n_parts * tile_size
    for part in prange(n_parts, num_threads=n_parts):
        add_rows(sums + (part - 1) * area if part else gram, tiles + part * tile_size, columns,
                 which, origin, size, rows, roots, n_rows * part // n_parts,
                 n_rows * (part + 1) // n_parts, &watch)
    for part in range(n_parts - 1):
        for a in range(size):
            for b in range(a + 1):
                gram[a * size + b] += sums[part * area + a * size + b]
    free(tiles)
    mirror_lower(gram, size)
    return raise_if_interrupted(&watch)


cdef void mirror_lower(floating *matrix, int64_t size) noexcept nogil:
    """Copy the lower triangle to the upper one, in tiles that stay in the cache."""
    cdef int64_t a, b, down, across, n_tiles = (size + LINE - 1) // LINE
    for down in range(n_tiles):
        for across in range(down, n_tiles):
            for a in range(down * LINE, min((down + 1) * LINE, size)):
                for b in range(max(across * LINE, a + 1), min((across + 1) * LINE, size)):
                    matrix[a * size + b] = matrix[b * size + a]


cdef void add_rows(floating *lower, floating *tile, const LineSet *columns, const int64_t *which,
                   const double *origin, int size, const int64_t *rows, const double *roots,
                   int64_t first, int64_t last, Watch *watch) noexcept nogil:
    cdef floating one = 1
    cdef int height, lead
    cdef bint by_rows
    while first < last and not is_interrupted(watch):
        height = <int> min(last - first, BAND)
        by_rows = pack_tile(columns, which, origin, size, rows + first, roots + first, height,
                            tile, floating is double)
        lead = size if by_rows else height
        # lower += np.tril(tile @ tile.T)
        syrk(False, by_rows, size, height, one, tile, lead, one, lower, size)
        first += height


def add_signed(floating[:, ::1] hessian, const int64_t[::1] targets, const floating[:, ::1] gram,
               const int64_t[::1] sources, const floating[::1] signs):
    """``hessian[ix_(targets, targets)] += outer(signs, signs) * gram[ix_(sources, sources)]``"""
    cdef int64_t a, b
    with nogil:
        for a in range(targets.shape[0]):
            for b in range(targets.shape[0]):
                hessian[targets[a], targets[b]] += (
                    signs[a] * signs[b] * gram[sources[a], sources[b]]
                )
