"""Finding the entries of a matrix that exceed ``roots[i] * roots[j]``, a tile at a time."""

import numpy as np

from ..._runtime.instructions import IN_USE

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport fabs
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t

from ..._include.blas cimport gemm
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._linalg.rows cimport Row, Rows, append

cdef extern from "tiles.h" nogil:
    Py_ssize_t find_exceeding(const void*, Py_ssize_t, double, const void*, double, int32_t*)
    float inner_product(const float*, const float*, Py_ssize_t)

cdef extern from "bytes.h" nogil:
    enum: BYTE_ROWS, BYTE_COLUMNS

    ctypedef struct Bounds:
        const float* roots
        const float* tails
        const float* errors

    int byte_depth()
    void pack_left(Py_ssize_t steps, const int8_t* vectors, Py_ssize_t first, int32_t* left)
    Py_ssize_t byte_tile(
        Py_ssize_t steps, const int32_t* left, const int8_t* vectors, const int16_t* offsets,
        Py_ssize_t first, Bounds rows, Bounds columns, int32_t* found,
    )

cdef enum:
    HEIGHT = 384  # A tile of float32 products stays in the second-level cache.
    WIDTH = 256


GROUP_SIZE = BYTE_COLUMNS
BYTE_DEPTH = byte_depth()
"""The neighbouring entries of a vector that the byte kernel reads together: 2 or 4."""
FAST_BYTES = IN_USE != "baseline"
"""Whether this processor multiplies bytes faster than float32."""


ctypedef struct Side:
    # The fields of a Panel, and of its Sketch if it has one.
    Py_ssize_t size
    const float* vectors
    const float* roots
    Py_ssize_t steps
    const int8_t* heads
    const int16_t* offsets
    Bounds bounds


ctypedef struct Screen:
    Side left
    Side right
    Py_ssize_t n_samples
    double margin
    bint same
    Py_ssize_t limit
    Row* found
    bint out_of_memory


cdef Side side_of(panel):
    cdef const float[:, ::1] vectors = panel.vectors, bounds
    cdef const float[::1] roots = panel.roots
    cdef const int8_t[:, :, ::1] heads
    cdef const int16_t[::1] offsets
    cdef Side side = Side(
        vectors.shape[0], &vectors[0, 0], &roots[0], 0, NULL, NULL, Bounds(NULL, NULL, NULL)
    )
    if panel.sketch is not None:
        heads, offsets, bounds = panel.sketch
        side.steps, side.heads, side.offsets = heads.shape[1], &heads[0, 0, 0], &offsets[0]
        side.bounds = Bounds(&bounds[0, 0], &bounds[1, 0], &bounds[2, 0])
    return side


cdef inline Bounds bounds_from(const Side* side, Py_ssize_t first) noexcept nogil:
    return Bounds(side.bounds.roots + first, side.bounds.tails + first, side.bounds.errors + first)


cdef inline bint keep(Screen* screen, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
    """Store the pair if it may pass its threshold, and return whether it may."""
    cdef double threshold = <double>screen.left.roots[i] * screen.right.roots[j]
    if fabs(value) + screen.margin <= threshold or (screen.same and j <= i):
        return False
    if not append(&screen.found[i], j, value):
        screen.out_of_memory = True
    return True


cdef Py_ssize_t float_strip(Screen* screen, Py_ssize_t top, float* tile) noexcept nogil:
    """Screen ``HEIGHT`` left vectors. Returns the pairs kept."""
    cdef const Side* left = &screen.left
    cdef const Side* right = &screen.right
    cdef Py_ssize_t height = min(HEIGHT, left.size - top), n = screen.n_samples
    cdef Py_ssize_t i, e, width, kept = 0, first = top if screen.same else 0
    cdef int32_t found[WIDTH + 1]
    cdef const float* row
    while first < right.size and kept <= screen.limit:
        width = min(WIDTH, right.size - first)
        gemm(
            "N", "T", height, width, n, <float>1, <float*>left.vectors + top * n, n,
            <float*>right.vectors + first * n, n, <float>0, tile, WIDTH,
        )
        for i in range(top, top + height):
            row = tile + (i - top) * WIDTH
            for e in range(
                find_exceeding(row, width, left.roots[i], right.roots + first, screen.margin, found)
            ):
                kept += keep(screen, i, first + found[e], row[found[e]])
        first += WIDTH
    return kept


cdef Py_ssize_t byte_strip(Screen* screen, Py_ssize_t top, int32_t* words) noexcept nogil:
    """As ``float_strip``, with a float32 product only for the pairs that their sketches pass."""
    cdef const Side* left = &screen.left
    cdef const Side* right = &screen.right
    cdef Py_ssize_t height = min(HEIGHT, left.size - top), n = screen.n_samples, steps = left.steps
    cdef Py_ssize_t row, i, j, e, count, kept = 0, first = top if screen.same else 0
    cdef int32_t found[BYTE_ROWS * BYTE_COLUMNS + 1]
    for e in range((height + BYTE_ROWS - 1) // BYTE_ROWS):
        pack_left(steps, left.heads, top + e * BYTE_ROWS, words + e * BYTE_ROWS * steps)
    while first < right.size and kept <= screen.limit:
        row = 0
        while row < height:
            count = byte_tile(
                steps, words + row * steps, right.heads, right.offsets, first,
                bounds_from(left, top + row), bounds_from(right, first), found,
            )
            for e in range(count):
                i, j = top + row + found[e] // BYTE_COLUMNS, first + found[e] % BYTE_COLUMNS
                if i < left.size and j < right.size:
                    kept += keep(
                        screen, i, j, inner_product(left.vectors + i * n, right.vectors + j * n, n)
                    )
            row += BYTE_ROWS
        first += BYTE_COLUMNS
    return kept


def screen_panels(left, right, double margin, Py_ssize_t limit, int n_threads):
    """``(rows, columns, products)`` of the pairs whose product may exceed their threshold.

    If ``left is right``, only pairs above the diagonal count. It gives up soon after ``limit``.
    """
    cdef Rows found = Rows(len(left.roots))
    cdef Screen screen = Screen(
        side_of(left), side_of(right), left.vectors.shape[1], margin, left is right, limit,
        found.rows, False,
    )
    cdef float[:, ::1] tiles = np.empty(
        (n_threads, HEIGHT * max(WIDTH, screen.left.steps) + 16), np.float32
    )
    cdef int64_t[::1] kept = np.zeros(n_threads, np.int64)
    cdef Py_ssize_t top, count
    cdef int t
    cdef Watch watch = Watch(0, False)
    cdef void* tile
    for top in prange(
        0, screen.left.size, HEIGHT, nogil=True, num_threads=n_threads, schedule="dynamic"
    ):
        count = 0
        for t in range(n_threads):  # A count that lags only delays giving up.
            count = count + kept[t]
        if count > limit or is_interrupted(&watch):
            continue
        tile = <void*>((<size_t>&tiles[threadid(), 0] + 63) // 64 * 64)
        if screen.left.heads == NULL:
            kept[threadid()] += float_strip(&screen, top, <float*>tile)
        else:
            kept[threadid()] += byte_strip(&screen, top, <int32_t*>tile)
    raise_if_interrupted(&watch)
    if screen.out_of_memory:
        raise MemoryError("Out of memory in the screen. Use a larger alpha.")
    return found.entries()


def exceeding(
    const floating[:, ::1] matrix,
    const floating[::1] row_roots,
    const floating[::1] column_roots,
    double margin,
):
    """``nonzero(abs(matrix) + margin > outer(row_roots, column_roots))``."""
    cdef Py_ssize_t i, e, count, total = 0, width = matrix.shape[1]
    # Only the pages that are written take memory.
    cdef int32_t[::1] rows = np.empty(matrix.shape[0] * width + 1, np.int32)
    cdef int32_t[::1] columns = np.empty(rows.shape[0], np.int32)
    with nogil:
        for i in range(matrix.shape[0]):
            count = find_exceeding(
                &matrix[i, 0], width, row_roots[i], &column_roots[0], margin, &columns[total]
            )
            for e in range(total, total + count):
                rows[e] = <int32_t>i
            total += count
    return rows.base[:total].copy(), columns.base[:total].copy()
