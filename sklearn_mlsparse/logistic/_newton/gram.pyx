"""Dense Hessians: forming one from weighted rows, and exact steps on one."""

import numpy as np

from ..._runtime.threads import check_interrupt

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport copysign, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from ..._include.active_set cimport Face, FaceWalk, step_on_face
from ..._include.blas cimport cholesky, syrk
from .._design.costs cimport BAND, LINE, PAUSE_WORK, gemm_cost, parts_for, rounds_for
from .._design.lines cimport Lines, LineSet, require, stored_value
from .._problem.optimality cimport Penalty, view_of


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
    cdef int64_t a, b, count, first = 0
    cdef int64_t most = max(1 + n_rows // rounds_for(cost / n_parts), n_parts * BAND)
    cdef floating *tiles = <floating *> calloc(n_parts * tile_size + (n_parts - 1) * area,
                                               sizeof(floating))
    if tiles == NULL:
        raise MemoryError("Out of memory for a Hessian matrix.")
    cdef floating *sums = tiles + n_parts * tile_size
    try:
        while first < n_rows:
            if first:
                with gil:
                    check_interrupt()
            count = min(most, n_rows - first)
            for part in prange(n_parts, num_threads=n_parts):
                add_rows(sums + (part - 1) * area if part else gram, tiles + part * tile_size,
                         columns, which, origin, size, rows, roots,
                         first + count * part // n_parts, first + count * (part + 1) // n_parts)
            first += count
        for part in range(n_parts - 1):
            for a in range(size):
                for b in range(a + 1):
                    gram[a * size + b] += sums[part * area + a * size + b]
    finally:
        free(tiles)
    mirror_lower(gram, size)
    return 0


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
                   int64_t first, int64_t last) noexcept nogil:
    cdef floating one = 1
    cdef int height, lead
    cdef bint by_rows
    while first < last:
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


def minimise_on_face(*, Lines hessian, const double[:, ::1] coupling, const double[::1] diagonal,
                     const int64_t[::1] variables, const double[::1] slope, penalty,
                     double[::1] coef):
    """Minimise a quadratic plus the L1 term over ``coef``, which keeps its signs and its bounds.

    ``slope``, ``penalty`` and ``coef`` have an entry for each of ``variables``. The Hessian is
    ``hessian - coupling @ coupling.T`` with ``diagonal`` in place of its own. A coefficient that
    reaches zero or a bound stays there, and the rest go on. Returns the decrease, or None if the
    matrix is not positive definite.
    """
    cdef bint definite
    cdef int size = variables.shape[0]
    if size == 0:
        return 0.0
    hessian.entries(variables)
    require(hessian.set.stride == 1 and hessian.set.length == hessian.set.count)
    require(len(slope) == len(coef) == size)
    cdef Penalty view = view_of(penalty, size)
    cdef double[:, ::1] factor = np.empty((size, size)), work = np.zeros((4, size))
    cdef double[::1] downhill = work[0], sign = work[1], moved = work[2], step = work[3]
    cdef Py_ssize_t[::1] places = np.arange(size, dtype=np.intp)
    cdef Face face = Face(size=size, stride=size, variables=&places[0], factor=&factor[0, 0],
                          step=&step[0])
    cdef FaceWalk walk = FaceWalk(
        slope=&downhill[0], l1=view.l1, lower=view.lower, upper=view.upper, coef=&coef[0],
        sign=&sign[0], moved=&moved[0], remaining=1, gain=0,
    )
    cdef int64_t a, b, r, read = 0
    cdef double entry
    with nogil:
        for a in range(size):
            downhill[a], sign[a] = -slope[a], copysign(1, coef[a])
            factor[a, a] = diagonal[variables[a]]
            for b in range(a + 1, size):
                entry = stored_value(&hessian.set, variables[a] * hessian.set.step + variables[b])
                for r in range(coupling.shape[1]):
                    entry -= coupling[variables[a], r] * coupling[variables[b], r]
                factor[a, b] = entry
        definite = cholesky(size, &factor[0, 0], size)
        while definite and step_on_face(&face, &walk):
            read += face.size * face.size
            if read > PAUSE_WORK:
                read = 0
                with gil:
                    check_interrupt()
    return walk.gain if definite else None
