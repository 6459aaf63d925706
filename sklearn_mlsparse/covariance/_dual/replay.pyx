"""The second half of a tiled sweep: new rows of ``W`` for a block whose regressions are known.

Row ``j`` becomes ``coefs[j] @ W``, and later rows of the block use that new row. Done row by row,
this reads each row of ``W`` from memory once for every regression that holds it. But the columns
do not interact. So all of the block's rows are replayed on one narrow tile of columns, which stays
in the cache, and then on the next.
"""

import numpy as np

from ..._runtime.threads import check_interrupt

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t


cdef extern from "replay.h" nogil:
    enum: TILE_BYTES, ROWS_AHEAD, OUTSIDE, UPPER, LOWER

    ctypedef struct Regressions:
        Py_ssize_t count
        const int64_t* starts
        const int32_t* slots
        const void* coefs
        const int64_t* pin_starts
        const int32_t* pin_columns
        const void* pin_values
        double omega

    void load_tile(void*, const void*, Py_ssize_t, const int32_t*, Py_ssize_t, Py_ssize_t)
    double replay_tile(void*, const Regressions*, int, Py_ssize_t, Py_ssize_t, int64_t*, double)
    void store_rows(const void*, void*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    void store_columns(const void*, void*, Py_ssize_t, Py_ssize_t, Py_ssize_t)

cdef enum:
    TILES_PER_TASK = 4  # Neighbouring tiles share pages, and the search for their first pins.
    WORK_BETWEEN_SIGNALS = 1 << 26  # Rows of a tile that a thread combines: about 0.2 s.

BLOCK_MULTIPLE = TILE_BYTES // 4
"""A block must start at a multiple of this, so that no tile straddles its edge."""


cdef double replay_tiles(
    floating[:, ::1] W, const Regressions* block, const int32_t[::1] touched, int part,
    Py_ssize_t first, Py_ssize_t last, floating* tile, int64_t* cursors,
) noexcept nogil:
    """One ``part`` of columns ``first:last``. Returns the sum of the squared changes."""
    cdef Py_ssize_t j, width, low, high, top = touched[0], stride = W.shape[1], left = first
    cdef Py_ssize_t full = TILE_BYTES // sizeof(floating)
    cdef double change = 0, negligible = 1e-18 if floating is float else 1e-100
    for j in range(block.count):
        cursors[j] = block.pin_starts[j]
    while left < last:
        width = min(full, last - left)
        load_tile(tile, &W[0, left], stride, &touched[0], touched.shape[0], width)
        change += replay_tile(tile, block, part, top, left, cursors, negligible)
        low = left - top if part == LOWER else 0
        high = left + width - top if part == UPPER else block.count
        store_rows(tile + low * full, &W[top + low, left], stride, high - low, width)
        if part == OUTSIDE:
            store_columns(tile, &W[left, top], stride, block.count, width)
        left += width
    return change


cdef void mirror(
    floating[:, ::1] W, Py_ssize_t top, Py_ssize_t stop, int part, int n_threads
) noexcept nogil:
    """Copy one triangle of a block on the diagonal to the other."""
    cdef Py_ssize_t strip, i, j
    for strip in prange(top, stop, 16, num_threads=n_threads, schedule="dynamic"):
        for j in range(strip + 1, stop):
            for i in range(strip, min(strip + 16, j)):
                if part == UPPER:
                    W[j, i] = W[i, j]
                else:
                    W[i, j] = W[j, i]


def replay(
    floating[:, ::1] W, *, const int32_t[::1] touched, const int64_t[::1] starts,
    const int32_t[::1] slots, const floating[::1] coefs, const int64_t[::1] pin_starts,
    const int32_t[::1] pin_columns, const floating[::1] pin_values, double omega, int n_threads,
):
    """Relax a block's rows and columns of ``W``, and return the sum of their squared changes.

    ``touched`` lists the block's variables, which are consecutive, and then the others that their
    regressions hold. ``starts``, ``slots`` and ``coefs`` are the regressions, as CSR rows over
    places in ``touched``. The pins are CSR rows too, with sorted columns: the entries of ``W`` that
    are set and not computed. The result does not depend on ``n_threads``.
    """
    cdef const int32_t[::1] padded = np.append(slots, np.zeros(ROWS_AHEAD, np.int32))
    cdef Regressions block = Regressions(
        starts.shape[0] - 1, &starts[0], &padded[0], NULL, &pin_starts[0], &pin_columns[0],
        &pin_values[0], omega,
    )
    if coefs.shape[0]:
        block.coefs = &coefs[0]
    cdef Py_ssize_t top = touched[0], stop = top + block.count, size = W.shape[0]
    cdef Py_ssize_t span = TILES_PER_TASK * TILE_BYTES // sizeof(floating)
    cdef Py_ssize_t step = span * n_threads * (
        1 + WORK_BETWEEN_SIGNALS // (TILES_PER_TASK * (slots.shape[0] + touched.shape[0]))
    )
    cdef unsigned char[:, ::1] tiles = np.empty(
        (n_threads, (touched.shape[0] + 1) * TILE_BYTES), np.uint8
    )
    cdef int64_t[:, ::1] cursors = np.empty((n_threads, block.count + 8), np.int64)
    cdef double[::1] changes = np.zeros(size)
    cdef Py_ssize_t first, last, end, left
    cdef int part
    # The upper triangle needs the block's columns as they were, and the lower as they become.
    for part, first, end in (
        (UPPER, top, stop), (OUTSIDE, 0, top), (OUTSIDE, stop, size), (LOWER, top, stop)
    ):
        while first < end:
            last = min(first + step, end)
            for left in prange(
                first, last, span, nogil=True, num_threads=n_threads, schedule="dynamic"
            ):
                changes[left] += replay_tiles(
                    W, &block, touched, part, left, min(left + span, last),
                    <floating*>((<size_t>&tiles[threadid(), 0] + 63) // 64 * 64),
                    &cursors[threadid(), 0],
                )
            first = last
            check_interrupt()
        if part != OUTSIDE:
            mirror(W, top, stop, part, n_threads)
    return float(np.sum(changes))
