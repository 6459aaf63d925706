"""The second half of a tiled sweep: new rows of ``W`` for a block whose regressions are known.

Row ``j`` becomes ``coefs[j] @ W``, and later rows of the block use that new row. Done row by row,
this reads each row of ``W`` from memory once for every regression that holds it. But the columns
do not interact. So all of the block's rows are replayed on one narrow tile of columns, which stays
in the cache, and then on the next.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t


from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted

cdef extern from "replay.h" nogil:
    enum: WIDTH, ROWS_AHEAD, OUTSIDE, UPPER, LOWER

    ctypedef struct Regressions:
        Py_ssize_t top, count
        const int64_t* starts
        const int32_t* index
        const void* coefs
        const int64_t* pin_starts
        const int32_t* pin_columns
        const void* pin_values
        double omega

    void load_tile(void*, const void*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    double replay_tile(void*, const Regressions*, int, Py_ssize_t, int64_t*, double)
    void store_rows(const void*, void*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    void store_columns(const void*, void*, Py_ssize_t, Py_ssize_t, Py_ssize_t)

cdef enum:
    TILES_PER_TASK = 4  # Neighbouring tiles share pages, and the search for their first pins.

BLOCK_MULTIPLE = WIDTH
"""A block must start at a multiple of this, so that no tile straddles its edge."""


cdef double replay_tiles(
    floating[:, ::1] W, const Regressions* block, int part, Py_ssize_t first, Py_ssize_t last,
    floating* tile, int64_t* cursors,
) noexcept nogil:
    """One ``part`` of columns ``first:last``. Returns the sum of the squared changes.

    They are read from the rows with those numbers, and written there. No other task of the same
    part reads those rows, nor the block's while the part is ``OUTSIDE``.
    """
    cdef Py_ssize_t j, width, low, high, stride = W.shape[1], left = first
    cdef double change = 0, negligible = 1e-18 if floating is float else 1e-100
    for j in range(block.count):
        cursors[j] = block.pin_starts[j]
    while left < last:
        width = min(WIDTH, last - left)
        load_tile(tile, &W[left, 0], stride, W.shape[0], width)
        change += replay_tile(tile, block, part, left, cursors, negligible)
        low = left if part == LOWER else block.top
        high = left + width if part == UPPER else block.top + block.count
        store_columns(tile + low * WIDTH, &W[left, low], stride, high - low, width)
        if part == OUTSIDE:
            store_rows(tile + low * WIDTH, &W[low, left], stride, high - low, width)
        left += width
    return change


cdef void mirror(
    floating[:, ::1] W, Py_ssize_t first, Py_ssize_t last, Py_ssize_t low, Py_ssize_t high,
    floating* tile,
) noexcept nogil:
    """``W[low:high, first:last] = W[first:last, low:high].T``, for at most ``WIDTH`` rows."""
    if low < high:
        load_tile(tile, &W[first, low], W.shape[1], high - low, last - first)
        store_rows(tile, &W[low, first], W.shape[1], high - low, last - first)


cdef inline void* aligned(void* room) noexcept nogil:
    return <void*>((<size_t>room + 63) // 64 * 64)


def replay(
    floating[:, ::1] W, *, Py_ssize_t top, const int64_t[::1] starts, const int32_t[::1] index,
    const floating[::1] coefs, const int64_t[::1] pin_starts, const int32_t[::1] pin_columns,
    const floating[::1] pin_values, double omega, int n_threads,
):
    """Relax a block's rows and columns of ``W``, and return the sum of their squared changes.

    ``starts``, ``index`` and ``coefs`` are the regressions of the variables from ``top`` on, as CSR
    rows. The pins are CSR rows too, with sorted columns: the entries of ``W`` that are set and not
    computed. The result does not depend on ``n_threads``.
    """
    cdef const int32_t[::1] padded = np.append(index, np.zeros(ROWS_AHEAD, np.int32))
    cdef Regressions block = Regressions(
        top, starts.shape[0] - 1, &starts[0], &padded[0], NULL, &pin_starts[0], &pin_columns[0],
        &pin_values[0], omega,
    )
    if coefs.shape[0]:
        block.coefs = &coefs[0]
    cdef Py_ssize_t stop = top + block.count, size = W.shape[0], span = TILES_PER_TASK * WIDTH
    cdef Watch watch = Watch(0, False)
    cdef floating[:, ::1] tiles = np.empty((n_threads, (size + 1) * WIDTH), W.base.dtype)
    cdef int64_t[:, ::1] cursors = np.empty((n_threads, block.count + 8), np.int64)
    cdef double[::1] changes = np.zeros(size)
    cdef Py_ssize_t first, end, left
    cdef int part
    # The upper triangle needs the block's columns as they were, and the lower as they become.
    for part, first, end in (
        (UPPER, top, stop), (OUTSIDE, 0, top), (OUTSIDE, stop, size), (LOWER, top, stop)
    ):
        for left in prange(first, end, span, nogil=True, num_threads=n_threads, schedule="dynamic"):
            if not is_interrupted(&watch):
                changes[left] += replay_tiles(
                    W, &block, part, left, min(left + span, end),
                    <floating*>aligned(&tiles[threadid(), 0]), &cursors[threadid(), 0],
                )
        raise_if_interrupted(&watch)
        if part == OUTSIDE:
            continue
        for left in prange(top, stop, WIDTH, nogil=True, num_threads=n_threads, schedule="dynamic"):
            mirror(
                W, left, min(left + WIDTH, stop), top if part == UPPER else left + WIDTH,
                left if part == UPPER else stop, <floating*>aligned(&tiles[threadid(), 0]),
            )
    return float(np.sum(changes))
