"""The rows or columns of a matrix in any storage: products with them, and copies out of them.

A "line" is a row or a column, whichever the matrix is read by, since the kernels serve both.
"""

import numpy as np

from ..._runtime.threads import team_for

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint64_t

from .costs cimport LINE, SPARSE_ENTRY, parts_for


cdef extern from "products.h" nogil:
    void dot_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *, int64_t,
                   double *, int64_t)
    void combine_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *,
                       int64_t, int64_t, double *, int64_t)
    void weigh_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *, double *)
    void weigh_positions(const LineSet *, int64_t, int64_t, const double *, double *)
    void add_squares(const LineSet *, const int64_t *, int64_t, int64_t, const double *, double *)
    void scale_lines(const LineSet *, const int64_t *, int64_t, int64_t, const double *, double,
                     const LineSet *, double *)
    void gather_dense(const LineSet *, int64_t, int64_t, const int64_t *, const int64_t *,
                      int64_t, void *)
    void count_sparse(const LineSet *, int64_t, int64_t, int32_t *)
    void gather_sparse(const LineSet *, int64_t, int64_t, const uint64_t *, const int64_t *,
                       int64_t *, const LineSet *)
    int64_t merge_repeats(const LineSet *, int64_t)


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
    A sparse line holds each position once at most, unless it ``may_repeat``.
    Sums are float64, and depend on ``n_threads`` but not on how the threads are scheduled.
    An array of integers or booleans serves only the products in ``batched.pyx``.
    """

    def __init__(self, values, indices=None, starts=None, stops=None, length=0, may_repeat=False):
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
            self.set.index_bytes, self.set.may_repeat = indices.itemsize, may_repeat
            self.set.starts, self.set.stops = &first[0], &last[0]
            self.set.count, self.set.length = len(first), length

    cpdef int64_t entries(self, const int64_t[::1] which) except -1:
        """How many entries these lines store."""
        cdef int64_t at, total = 0
        if which is None:
            if self.set.indices == NULL:
                return self.set.count * self.set.length
            for at in range(self.set.count):
                total += line_entries(&self.set, at)
        else:
            for at in range(which.shape[0]):
                require(-1 <= which[at] < self.set.count)
                total += line_entries(&self.set, which[at])
        return total

    cpdef double cost(self, double entries) noexcept:
        """Of reading so many entries of these lines. See ``costs.pxd``."""
        return entries * (SPARSE_ENTRY if self.set.indices else 1)

    cdef int64_t[::1] split(self, const int64_t[::1] which, int64_t entries, int n_parts):
        """Bounds of runs of lines that hold about as many entries each."""
        cdef int64_t count = self.set.count if which is None else which.shape[0]
        cdef int64_t[::1] bounds = np.empty(n_parts + 1, dtype=np.int64)
        cdef int64_t at = 0, seen = 0
        cdef int part
        require(not self.set.integer_bytes)
        for part in range(n_parts):
            while at < count and seen < entries // n_parts * part:
                seen += line_entries(&self.set, at if which is None else which[at])
                at += 1
            bounds[part] = at
        bounds[n_parts] = count
        return bounds

    cdef int parts_with_sums(self, int64_t entries, int n_parts) noexcept:
        """No more parts than repay a vector each, to be cleared and then added to the others."""
        return <int> max(1, min(n_parts, entries // (2 * self.set.length)))

    def dot(self, const int64_t[::1] which, const double[:, ::1] vectors, double[:, ::1] out,
            int n_threads):
        """``out[:, :len(which)] = vectors @ lines[which].T``"""
        cdef int64_t entries = self.entries(which), n_vectors = vectors.shape[0]
        cdef int part, n_parts = parts_for(self.cost(entries * n_vectors), n_threads)
        cdef int64_t[::1] bounds = self.split(which, entries, n_parts)
        require(vectors.shape[1] == self.set.length and out.shape[0] == n_vectors)
        require(out.shape[1] >= bounds[n_parts])
        if bounds[n_parts] == 0:
            return
        cdef const int64_t *chosen = pointer_to(which)
        n_threads = team_for(n_parts, self.cost(entries * n_vectors))
        for part in prange(n_parts, nogil=True, num_threads=n_threads):
            dot_lines(&self.set, chosen, bounds[part], bounds[part + 1], &vectors[0, 0],
                      n_vectors, &out[0, 0], out.shape[1])

    def combine(self, const int64_t[::1] which, const double[:, ::1] factors, double[:, ::1] out,
                int n_threads):
        """``out[:, :length] = factors[:, :len(which)] @ lines[which]``"""
        cdef int64_t entries = self.entries(which), n_vectors = factors.shape[0]
        cdef int64_t k, i, length = self.set.length
        cdef int part, n_parts = parts_for(self.cost(entries * n_vectors), n_threads)
        n_parts = self.parts_with_sums(entries, n_parts)
        cdef int64_t[::1] bounds = self.split(which, entries, n_parts)
        require(out.shape[0] == n_vectors and out.shape[1] >= length)
        require(factors.shape[1] >= bounds[n_parts])
        if bounds[n_parts] == 0:
            out[:, :length] = 0
            return
        cdef const int64_t *chosen = pointer_to(which)
        cdef double[:, :, ::1] sums = None
        if n_parts > 1:
            sums = np.empty((n_parts - 1, n_vectors, length))
        n_threads = team_for(n_parts, self.cost(entries * n_vectors))
        with nogil:
            for part in prange(n_parts, num_threads=n_threads):
                combine_lines(&self.set, chosen, bounds[part], bounds[part + 1], &factors[0, 0],
                              n_vectors, factors.shape[1],
                              &sums[part - 1, 0, 0] if part else &out[0, 0],
                              length if part else out.shape[1])
            for part in range(n_parts - 1):
                for k in range(n_vectors):
                    for i in range(length):
                        out[k, i] += sums[part, k, i]

    def weigh(self, const int64_t[::1] which, const double[::1] vector, int n_threads):
        """``x**2 @ vector``, ``abs(x) @ vector`` and ``abs(x).max(1)``, for ``x = lines[which]``"""
        cdef int64_t entries = self.entries(which)
        cdef int part, n_parts = parts_for(self.cost(entries), n_threads)
        cdef int64_t[::1] bounds = self.split(which, entries, n_parts)
        require(vector.shape[0] == self.set.length)
        result = np.empty((bounds[n_parts], 3))
        cdef double[:, ::1] out = result
        cdef const int64_t *chosen = pointer_to(which)
        if bounds[n_parts]:
            n_threads = team_for(n_parts, self.cost(entries))
            for part in prange(n_parts, nogil=True, num_threads=n_threads):
                weigh_lines(&self.set, chosen, bounds[part], bounds[part + 1], &vector[0],
                            &out[0, 0])
        return result.T

    def weigh_across(self, const double[::1] factors, int n_threads):
        """``factors @ x**2``, ``factors @ abs(x)`` and ``abs(x).max(0)``, for all lines ``x``"""
        cdef int64_t entries = self.entries(None)
        cdef int part, n_parts = parts_for(self.cost(entries), n_threads)
        n_parts = self.parts_with_sums(entries, n_parts)
        cdef int64_t[::1] bounds = self.split(None, entries, n_parts)
        require(factors.shape[0] == self.set.count > 0)
        parts = np.zeros((n_parts, 3, self.set.length))
        cdef double[:, :, ::1] out = parts
        n_threads = team_for(n_parts, self.cost(entries))
        for part in prange(n_parts, nogil=True, num_threads=n_threads):
            weigh_positions(&self.set, bounds[part], bounds[part + 1], &factors[0],
                            &out[part, 0, 0])
        return np.vstack([parts[:, :2].sum(axis=0), parts[:, 2].max(axis=0)])

    def combine_squares(self, const int64_t[::1] which not None, const double[::1] factors,
                        int n_threads):
        """``factors @ lines[which]**2``"""
        cdef int64_t entries = self.entries(which)
        cdef int part, n_parts = parts_for(self.cost(entries), n_threads)
        cdef int64_t[::1] bounds = self.split(which, entries, n_parts)
        require(factors.shape[0] == which.shape[0])
        parts = np.zeros((n_parts, self.set.length))
        cdef double[:, ::1] sums = parts
        if which.shape[0]:
            n_threads = team_for(n_parts, self.cost(entries))
            for part in prange(n_parts, nogil=True, num_threads=n_threads):
                add_squares(&self.set, &which[0], bounds[part], bounds[part + 1], &factors[0],
                            &sums[part, 0])
        return parts.sum(axis=0)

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
        require(self.indices is not None and len(roots) == self.set.length and size > 0)
        limits = np.zeros((2, size), dtype=np.int64)
        cdef int64_t[::1] starts = limits[0]
        for at in range(1, size):
            starts[at] = starts[at - 1] + line_entries(&self.set, which[at - 1])
        cdef Lines lines = Lines(np.empty(entries, np.float32),
                                 np.empty(entries, self.indices.dtype), *limits, self.set.length)
        result = np.empty((size, 3))
        cdef double[:, ::1] out = result
        n_threads = team_for(n_parts, self.cost(entries))
        for part in prange(n_parts, nogil=True, num_threads=n_threads):
            scale_lines(&self.set, &which[0], bounds[part], bounds[part + 1], &roots[0], thinning,
                        &lines.set, &out[0, 0])
        return lines, result.T

    def copy_across(self, const int64_t[::1] positions, Lines store, const int64_t[::1] slots,
                    int n_threads):
        """``store[slots] = lines[:, positions].T``, for dense lines."""
        cdef int64_t at, count = self.set.count, size = positions.shape[0]
        # Each entry may take a cache line of its own.
        cdef double cost = count * min(size * LINE // 2, self.set.length)
        cdef int part, n_parts = parts_for(cost, n_threads)
        require(self.indices is None and store.indices is None and slots.shape[0] == size)
        require(store.values.flags.c_contiguous and store.set.length == count)
        require(store.set.wide_values == self.set.wide_values and not self.set.integer_bytes)
        for at in range(size):
            require(0 <= positions[at] < self.set.length and 0 <= slots[at] < store.set.count)
        if size:
            n_threads = team_for(n_parts, cost)
            for part in prange(n_parts, nogil=True, num_threads=n_threads):
                gather_dense(&self.set, count * part // n_parts, count * (part + 1) // n_parts,
                             &positions[0], &slots[0], size, <void *> store.set.values)


cdef class Transposer:
    """Copies columns out of sparse rows when they are first asked for, sorted and without repeats.

    ``columns`` reserves the room of the whole matrix, but only the part that is filled takes
    memory. It holds the columns in the order in which they were asked for, and ``places`` gives
    each feature's line in it, or -1.
    """

    cdef readonly Lines columns
    cdef Lines rows
    cdef int64_t[::1] bounds
    cdef readonly object places
    cdef object counts
    cdef int64_t n_held, n_entries

    def __init__(self, Lines rows, int n_threads):
        cdef int64_t entries = rows.entries(None), width = rows.set.length
        cdef int part, n_parts = parts_for(rows.cost(entries), n_threads)
        n_parts = rows.parts_with_sums(entries, n_parts)
        # A part's 32-bit counts cannot overflow where the part has under 2**31 entries.
        n_parts = <int> max(n_parts, 1 + (entries >> 30))
        self.rows, self.bounds = rows, rows.split(None, entries, n_parts)
        self.counts = np.zeros((n_parts, width), dtype=np.int32)
        self.places = np.full(width, -1, dtype=np.int64)
        index = np.int32 if rows.set.count < 2**31 else np.int64
        self.columns = Lines(
            np.empty(entries, dtype=rows.values.dtype),
            np.empty(entries, dtype=np.uint16 if rows.set.count <= 2**16 else index),
            np.zeros(width, dtype=np.int64), np.zeros(width, dtype=np.int64), rows.set.count,
        )
        cdef int32_t[:, ::1] counts = self.counts
        n_threads = team_for(min(n_parts, n_threads), rows.cost(entries))
        for part in prange(n_parts, nogil=True, num_threads=n_threads):
            count_sparse(&rows.set, self.bounds[part], self.bounds[part + 1], &counts[part, 0])

    def entries(self, features):
        """How many entries these columns hold."""
        return int(self.counts[:, features].sum(dtype=np.int64))

    def fetch(self, features, int n_threads):
        """The line of ``columns`` that holds each of these distinct features."""
        missing = features[self.places[features] < 0]
        if len(missing):
            self.append(missing, n_threads)
        return self.places[features]

    cdef append(self, missing, int n_threads):
        """Copy these columns in one pass. Each thread fills its own rows' stretch of each."""
        cdef int64_t line, first = self.n_held, last = first + len(missing)
        cdef int part, n_parts = self.bounds.shape[0] - 1
        counts = self.counts[:, missing].T
        ends = self.n_entries + counts.cumsum(dtype=np.int64).reshape(counts.shape)
        cdef int64_t[:, ::1] cursors = np.ascontiguousarray((ends - counts).T)
        self.columns.starts[first:last] = cursors[0]
        self.columns.stops[first:last] = ends[:, n_parts - 1]

        cdef int64_t[::1] places = self.places, stops = self.columns.stops
        cdef uint64_t[::1] wanted = np.zeros(len(places) // 64 + 1, dtype=np.uint64)
        cdef const int64_t[::1] features = missing
        cdef LineSet *target = &self.columns.set
        for line in range(last - first):
            places[features[line]] = line
            wanted[features[line] >> 6] |= <uint64_t> 1 << (features[line] & 63)
        cost = self.rows.cost(len(self.rows.values))
        n_threads = team_for(min(n_parts, n_threads), cost)
        with nogil:
            for part in prange(n_parts, num_threads=n_threads):
                gather_sparse(&self.rows.set, self.bounds[part], self.bounds[part + 1],
                              &wanted[0], &places[0], &cursors[part, 0], target)
            for line in prange(first, last, num_threads=n_threads, schedule="static",
                               chunksize=LINE):
                stops[line] = merge_repeats(target, line)
        self.places[missing] += first
        self.n_held, self.n_entries = last, ends.max()
