"""The rows or columns of a matrix in any storage, and products with them.

A "line" is a row or a column, whichever the matrix is read by, since the kernels serve both.
"""

import numpy as np

from ..._runtime.threads import team_for

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange
from libc.stdint cimport INT32_MAX, int64_t

from ..._include.blas cimport gemm
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .costs cimport CACHED, SPARSE_ENTRY, gemm_cost, parts_for


cdef extern from "products.h" nogil:
    void dot_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *, double *)
    void combine_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *, double *)
    void weigh_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *, double *)
    void weigh_positions(const LineSet *, const int64_t *, int64_t, int64_t, const double *,
                         double *)
    void copy_tile(const LineSet *, const int64_t *, int64_t, int64_t, int64_t, int64_t, double *)
    void scale_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *, double,
                     const LineSet *, double *)


ctypedef void (*Kernel)(const LineSet *, const int64_t *, int64_t, int64_t, const double *,
                        double *) noexcept nogil

cdef enum:
    # A tile for GEMM fills the cache, and has this much of each line. More reads longer runs of
    # memory, and fewer leave room for more lines.
    TILE_LENGTH = 1024

cdef tuple VALUE_TYPES = (np.dtype(np.float64), np.dtype(np.float32))
cdef tuple INDEX_TYPES = (np.dtype(np.uint16), np.dtype(np.int32), np.dtype(np.int64))


cdef void *address(array) except? NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef void *start = view.buf
    PyBuffer_Release(&view)
    return start


cdef class Lines:
    """A view of the rows of a 2-D array, or of sparse lines ``values[starts[j]:stops[j]]``.

    A method's ``which`` lists the lines to use. None is all of them, and -1 is a line of ones.
    Sums are float64, and depend on ``n_threads`` but not on how the threads are scheduled.
    An array of integers or booleans serves only ``dot`` and ``combine``.
    """

    def __init__(self, values, indices=None, starts=None, stops=None, length=0):
        cdef const int64_t[::1] first = starts, last = stops
        if indices is None and values.dtype.kind in "biu" and values.dtype.isnative:
            self.set.integer_bytes = values.itemsize * (-1 if values.dtype.kind == "i" else 1)
        require((self.set.integer_bytes or values.dtype in VALUE_TYPES) and values.flags.aligned)
        self.values, self.indices, self.starts, self.stops = values, indices, starts, stops
        self.set.values = address(values)
        self.set.wide_values = values.dtype == np.float64
        if indices is None:
            self.set.count, self.set.length = values.shape
            self.set.step = values.strides[0] // values.itemsize
            self.set.stride = values.strides[1] // values.itemsize
        else:
            require(indices.dtype in INDEX_TYPES)
            require(len(first) == len(last))
            require(values.flags.c_contiguous and indices.flags.c_contiguous)
            self.set.indices = address(indices)
            self.set.index_bytes = indices.itemsize
            self.set.starts, self.set.stops = &first[0], &last[0]
            self.set.count, self.set.length = len(first), length

    cdef everyone(self):
        return np.arange(self.set.count, dtype=np.int64)

    cpdef int64_t entries(self, const int64_t[::1] which) except -1:
        """How many entries these lines store."""
        cdef int64_t at, total = 0
        if which is None:
            which = self.everyone()
        for at in range(which.shape[0]):
            require(-1 <= which[at] < self.set.count)
            total += line_entries(&self.set, which[at])
        return total

    cpdef double cost(self, double entries) noexcept:
        """Of reading so many entries of these lines. See ``costs.pxd``."""
        return entries * (SPARSE_ENTRY if self.set.indices else 1)

    cdef int64_t[::1] split(self, const int64_t[::1] which, int64_t entries, int n_parts):
        """Bounds of runs of lines that hold about as many entries each."""
        cdef int64_t[::1] bounds = np.full(n_parts + 1, which.shape[0], dtype=np.int64)
        cdef int64_t part, at = 0, seen = 0
        for part in range(n_parts):
            while at < which.shape[0] and seen < entries // n_parts * part:
                seen += line_entries(&self.set, which[at])
                at += 1
            bounds[part] = at
        return bounds

    cdef int parts_with_sums(self, double entries, int n_threads) noexcept:
        """No more parts than repay a vector each, to be cleared and then added to the others."""
        cdef double most = max(1, entries / (2 * self.set.length))
        return <int> min(parts_for(self.cost(entries), n_threads), most)

    def dot(self, which, vectors, int n_threads, int spare=0):
        """``vectors @ lines[which].T``, and then ``spare`` columns of zeros"""
        return run(self, dot_lines, which, vectors, False, 1, n_threads, spare)[0]

    def combine(self, which, factors, int n_threads, int spare=0):
        """``factors @ lines[which]``, and then ``spare`` columns of zeros"""
        total, *others = run(self, combine_lines, which, factors, True, 1, n_threads, spare)
        for other in others:
            total += other
        return total

    def weigh(self, which, vector, int n_threads):
        """``x**2 @ vector``, ``abs(x) @ vector`` and ``abs(x).max(1)``, for ``x = lines[which]``"""
        return run(self, weigh_lines, which, vector[None], False, 3, n_threads).reshape(-1, 3).T

    def weigh_across(self, which, factors, int n_threads):
        """``factors @ x**2``, ``factors @ abs(x)`` and ``abs(x).max(0)``, for the same ``x``"""
        parts = run(self, weigh_positions, which, factors[None], True, 3, n_threads)
        parts = parts.reshape(len(parts), 3, -1)
        return np.vstack([parts[:, :2].sum(axis=0), parts[:, 2].max(axis=0)])

    def scaled(self, const int64_t[::1] which not None, const double[::1] roots, double thinning,
               int n_threads):
        """New sparse lines, ``z = float32(lines[which] * roots)``.

        A line that is under half full loses the entries whose squares are under ``thinning``
        times its mean. Also returns, by line, the sums of the squares kept and lost, and
        ``abs(lines[which]).max(1)``.
        """
        cdef int64_t at, size = which.shape[0], entries = self.entries(which)
        cdef int part, n_parts = parts_for(self.cost(entries), n_threads)
        cdef int64_t[::1] bounds = self.split(which, entries, n_parts)
        require(self.indices is not None and len(roots) == self.set.length <= INT32_MAX and size)
        limits = np.zeros((2, size), dtype=np.int64)
        cdef int64_t[::1] starts = limits[0]
        for at in range(1, size):
            starts[at] = starts[at - 1] + line_entries(&self.set, which[at - 1])
        cdef Lines lines = Lines(np.empty(entries, np.float32), np.empty(entries, np.int32),
                                 *limits, self.set.length)
        result = np.empty((size, 3))
        cdef double[:, ::1] out = result
        n_threads = team_for(n_parts, self.cost(entries))
        for part in prange(n_parts, nogil=True, num_threads=n_threads):
            scale_lines(&self.set, &which[0], bounds[part], bounds[part + 1], &roots[0], thinning,
                        &lines.set, &out[0, 0])
        return lines, result.T


cdef run(Lines lines, Kernel kernel, chosen, const double[:, ::1] operands, bint across, int depth,
         int n_threads, int spare=0):
    """Apply a kernel with each of the ``operands``. Parts share the lines, or many operands.

    A kernel gives ``depth`` numbers for each line, or for each position if it sums ``across`` the
    lines. The result is by part and operand. There is one part unless it sums across.
    """
    cdef const int64_t[::1] which = lines.everyone() if chosen is None else chosen
    cdef int64_t k, entries = lines.entries(which), n_operands = operands.shape[0]
    cdef int64_t count = which.shape[0], length = lines.set.length
    cdef double cost = lines.cost(entries * n_operands)
    cdef int part, n_parts = parts_for(cost, n_threads)
    cdef bint by_gemm = n_operands > 1 and lines.indices is None and max(count, length) <= INT32_MAX
    cdef bint by_operand = n_operands > n_parts and not by_gemm
    if across and not by_operand:
        n_parts = lines.parts_with_sums(entries, n_threads)
    require(operands.shape[1] == (count if across else length))
    require(depth == 1 or not lines.set.integer_bytes)
    cdef int64_t width = depth * (length if across else count) + spare
    result = np.zeros((n_parts if across and not by_operand else 1, n_operands, width))
    if count == 0:
        return result
    cdef int64_t[::1] bounds = lines.split(which, entries, n_parts)
    cdef double[:, :, ::1] out = result
    cdef bint in_place = (chosen is None and lines.set.wide_values and lines.set.stride == 1
                          and length <= lines.set.step <= INT32_MAX)
    cdef double[:, ::1] tiles = np.empty((n_parts, CACHED)) if by_gemm else None
    cdef Watch watch = Watch(0, False)
    n_threads = team_for(n_parts, entries * gemm_cost(n_operands) if by_gemm else cost)
    for part in prange(n_parts, nogil=True, num_threads=n_threads):
        if by_gemm:
            multiply_by_tiles(&lines.set, &which[0], bounds[part], bounds[part + 1], operands,
                              across, &out[part * across, 0, 0], out.shape[2], &tiles[part, 0],
                              in_place, &watch)
        elif by_operand:
            for k in range(n_operands * part // n_parts, n_operands * (part + 1) // n_parts):
                if not is_interrupted(&watch):
                    kernel(&lines.set, &which[0], 0, count, &operands[k, 0], &out[0, k, 0])
        else:
            for k in range(n_operands):
                kernel(&lines.set, &which[0], bounds[part], bounds[part + 1], &operands[k, 0],
                       &out[part * across, k, 0])
    raise_if_interrupted(&watch)
    return result


cdef void multiply_by_tiles(const LineSet *lines, const int64_t *which, int64_t first, int64_t last,
                            const double[:, ::1] operands, bint across, double *out, int out_step,
                            double *tile, bint in_place, Watch *watch) noexcept nogil:
    """``dot_lines``, or ``combine_lines`` if ``across``, for many operands at once by GEMM.

    Dense lines are copied a tile at a time, unless BLAS can read them ``in_place``. It should be
    held to one thread.
    """
    cdef int n_operands = operands.shape[0], step = operands.shape[1], count, length, lead
    cdef double *operand = <double *> &operands[0, 0]
    cdef int64_t top, start = 0
    cdef double one = 1
    while start < lines.length:
        length, top = <int> min(TILE_LENGTH, lines.length - start), first
        while top < last and not is_interrupted(watch):
            count = <int> min(CACHED // TILE_LENGTH, last - top)
            if in_place:
                tile = <double *> lines.values + top * lines.step + start
            else:
                copy_tile(lines, which, top, top + count, start, length, tile)
            lead = <int> lines.step if in_place else length
            if across:  # out[:, start:][:, :length] += operands[:, top:][:, :count] @ tile
                gemm("N", "N", n_operands, length, count, one, operand + top, step, tile, lead,
                     one, out + start, out_step)
            else:  # out[:, top:][:, :count] += operands[:, start:][:, :length] @ tile.T
                gemm("N", "T", n_operands, count, length, one, operand + start, step, tile, lead,
                     one, out + top, out_step)
            top += count
        start += length
