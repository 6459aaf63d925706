"""Copies of chosen columns out of a CSR matrix."""

import numpy as np

from ..._runtime.threads import team_for

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t

from .costs cimport LINE
from .lines cimport Lines, LineSet


cdef extern from "transpose.h" nogil:
    void count_sparse(const LineSet *, int64_t, int64_t, int32_t *)
    void gather_sparse(const LineSet *, int64_t, int64_t, const uint8_t *, const int64_t *,
                       int64_t *, const LineSet *)
    int64_t merge_repeats(const LineSet *, int64_t)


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
        cdef int part, n_parts = rows.parts_with_sums(entries, n_threads)
        # A part's 32-bit counts cannot overflow where the part has under 2**31 entries.
        n_parts = <int> max(n_parts, 1 + (entries >> 30))
        self.rows, self.bounds = rows, rows.split(rows.everyone(), entries, n_parts)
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
        cdef uint8_t[::1] wanted = np.zeros(len(places), dtype=np.uint8)
        cdef LineSet *target = &self.columns.set
        self.places[missing], wanted.base[missing] = np.arange(len(missing)), 1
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
