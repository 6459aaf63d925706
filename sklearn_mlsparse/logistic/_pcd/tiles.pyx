"""A float32 copy of some variables' columns, cut into tiles of samples, and products with the
Hessian of the loss through it.

A product costs a constant for each entry of each variable's column, and another for each sample and
class. The tiles are dealt to ``n_parts`` sums in a fixed way, so a result depends on that number,
and not on how many threads there are to do the work or on their timing.
"""

import numpy as np

from ..._runtime.threads import check_interrupt, team_for
from .costs import product_cost

from cython.parallel cimport prange
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t

from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._design.costs cimport BAND, LINE, parts_for
from .._design.lines cimport Lines, LineSet, require


cdef extern from "tiles.h" nogil:
    enum: DENSE_HEIGHT
    ctypedef struct Octet:
        pass
    ctypedef struct Single:
        pass
    ctypedef struct DenseTiles:
        const LineSet *columns
        const int64_t *which
        const double *origin
        int64_t n_columns, n_kept
        float *values
    ctypedef struct TileSet:
        int64_t n_samples, n_outputs, n_variables, height
        const int64_t *outputs
        float *weights
        float *probability
        int32_t *likeliest
        const DenseTiles *dense
        const int64_t *slots
        const int64_t *ahead
        Octet *octets
        Single *singles
        float *octet_values
        float *single_values
        const int64_t *octet_starts
        const int64_t *single_starts
    ctypedef struct Scratch:
        float *scores
        float *values
        float *lanes

    void load_curvature(const TileSet *, int64_t, const double *, const double *, float *)
    void pack_dense(const DenseTiles *, int64_t, float *)
    bint deal_sparse(const TileSet *, const LineSet *, const int64_t *, int64_t, int64_t,
                     int64_t *, int64_t *)
    void multiply_tiles(const TileSet *, int64_t, int64_t, const float *, const Scratch *, double *)
    void weigh_tiles(const TileSet *, int64_t, int64_t, const double *, const Scratch *, double *,
                     double *)


MOST_SCORES = 2**16  # In a sparse tile: what its positions can tell apart.
# Dense columns whose parts of a tile stay in the L1 cache while every output uses them. More give
# an output longer runs of variables, which share the loads of its scores.
_GROUP = 48


def _order_in_groups(which, outputs):
    """An order of dense variables, by group of columns and then by output, and the two cache lines
    that each prefetches in each pass. The processor keeps more misses in flight for two streams."""
    used, ranks = np.unique(which, return_inverse=True)
    lines = used[:, None] * DENSE_HEIGHT + np.arange(0, DENSE_HEIGHT, LINE, dtype=np.int64)
    lines = lines.reshape(2, 2, lines.size // 4)  # By stream and pass.
    turns = np.arange(len(which), dtype=np.int64) * lines.shape[2] // max(len(which), 1)
    ahead = lines[:, :, turns].transpose(1, 2, 0).ravel()
    return np.lexsort((ranks, outputs, ranks // _GROUP)), ahead


cdef class TiledWork:
    """Shares tiles among parts, and owns the arrays that the C structures point to."""

    cdef list arrays
    cdef int n_parts
    cdef double cost  # Rough nanoseconds on one thread.
    cdef int64_t n_tiles
    cdef Watch watch

    cdef plan(self, double cost, int n_threads):
        self.arrays, self.cost, self.n_parts = [], cost, parts_for(cost, n_threads)

    cdef int threads(self) except -1:
        check_interrupt()
        return team_for(self.n_parts, self.cost)

    cdef inline int64_t bound(self, int part) noexcept nogil:
        """The first tile of this part."""
        return self.n_tiles * part // self.n_parts

    cdef void *keep(self, array) except NULL:
        """The address of a contiguous 1-D array, which then lives as long as this object."""
        array = array if len(array) else np.empty(1, array.dtype)
        cdef const uint8_t[::1] memory = array.view(np.uint8)
        self.arrays.append(array)
        return <void *> &memory[0]

    cdef float *floats(self, int64_t size, bint cleared=False) except NULL:
        """An array that starts on a cache line, as vector loads prefer."""
        memory = (np.zeros if cleared else np.empty)(size + LINE, dtype=np.float32)
        return <float *> self.keep(memory[-memory.ctypes.data % 64 // 4 :])


cdef class DenseCopy(TiledWork):
    """``columns[which] - origin[:, None]`` in float32, which never changes once it is made.

    Tiles beyond ``max_bytes`` are not kept, but copied again for each product.
    """

    cdef DenseTiles tiles
    cdef readonly object origin

    def __init__(self, *, Lines columns not None, const int64_t[::1] which not None,
                 const double[::1] origin not None, int64_t max_bytes, int n_threads):
        cdef int64_t tile, size = max(which.shape[0], 1) * DENSE_HEIGHT
        cdef int part
        self.plan(2 * columns.entries(which), n_threads)
        require(columns.indices is None and len(origin) == len(which))
        require(np.min(which, initial=0) >= 0)
        self.arrays.append(columns)
        self.origin = np.asarray(origin)
        self.n_tiles = min((columns.set.length - 1) // DENSE_HEIGHT + 1, max_bytes // (4 * size))
        self.tiles = DenseTiles(
            columns=&columns.set, which=<int64_t *> self.keep(np.asarray(which)),
            origin=<double *> self.keep(self.origin), n_columns=which.shape[0],
            n_kept=self.n_tiles, values=self.floats(self.n_tiles * size),
        )
        n_threads = self.threads()
        for part in prange(self.n_parts, nogil=True, num_threads=n_threads):
            for tile in range(self.bound(part), self.bound(part + 1)):
                if not is_interrupted(&self.watch):
                    pack_dense(&self.tiles, tile, self.tiles.values + tile * size)
        raise_if_interrupted(&self.watch)


cdef class Tiles(TiledWork):
    """Variables in ``outputs``, none of them an intercept, whose columns are ``columns[which]``.

    ``columns`` is a ``DenseCopy``, or sorted sparse ``Lines``, which are then copied. The vectors
    of the methods list the variables in ``order``.
    """

    cdef readonly object order
    cdef TileSet set
    cdef Scratch *scratch  # By part.

    def __init__(self, *, columns, const int64_t[::1] which not None,
                 const int64_t[::1] outputs not None, int64_t n_outputs, int n_threads):
        cdef TileSet *t = &self.set
        cdef int64_t v
        require(len(which) == len(outputs) <= INT32_MAX and 0 < n_outputs <= MOST_SCORES)
        for v in range(which.shape[0]):
            require(which[v] >= 0 and 0 <= outputs[v] < n_outputs)
        t.n_outputs, t.n_variables = n_outputs, which.shape[0]
        if isinstance(columns, DenseCopy):
            self.use_dense(columns, np.asarray(which), np.asarray(outputs), n_threads)
        else:
            self.copy_sparse(columns, which, np.asarray(outputs), n_threads)

    cdef prepare(self, outputs, int64_t height):
        cdef TileSet *t = &self.set
        t.outputs, t.height = <int64_t *> self.keep(outputs), height
        self.n_tiles = (t.n_samples - 1) // height + 1
        self.scratch = <Scratch *> self.keep(np.zeros(self.n_parts * sizeof(Scratch), np.uint8))
        for part in range(self.n_parts):
            self.scratch[part].scores = self.floats((t.n_outputs + 2) * height)

    cdef use_dense(self, DenseCopy copy, which, outputs, int n_threads):
        cdef TileSet *t = &self.set
        require(which.max(initial=-1) < copy.tiles.n_columns)
        t.dense, t.n_samples = &copy.tiles, copy.tiles.columns.length
        entries, n_scores = t.n_variables * t.n_samples, t.n_outputs * t.n_samples
        self.plan(product_cost(entries, n_scores, sparse=False), n_threads)
        self.arrays.append(copy)
        self.order, ahead = _order_in_groups(which, outputs)
        t.slots, t.ahead = <int64_t *> self.keep(which[self.order]), <int64_t *> self.keep(ahead)
        self.prepare(outputs[self.order], DENSE_HEIGHT)
        for part in range(self.n_parts):
            self.scratch[part].lanes = self.floats(2 * LINE * t.n_variables, True)
            if t.dense.n_kept < self.n_tiles:
                self.scratch[part].values = self.floats(t.dense.n_columns * DENSE_HEIGHT)

    cdef copy_sparse(self, Lines columns, const int64_t[::1] which, outputs, int n_threads):
        cdef TileSet *t = &self.set
        cdef int64_t entries = columns.entries(which)
        require(columns.indices is not None and not columns.set.may_repeat)
        t.n_samples, self.order = columns.set.length, slice(None)
        self.plan(product_cost(entries, t.n_outputs * t.n_samples, sparse=True), n_threads)
        # The tallest tiles of which each part gets equally many. Tall ones have more full octets.
        cdef int64_t share = (t.n_samples - 1) // self.n_parts + 1
        cdef int64_t tiles_per_part = (share - 1) // (MOST_SCORES // t.n_outputs) + 1
        cdef int part, parts_of_ones = 0
        self.prepare(outputs, (share - 1) // tiles_per_part + 1)
        cdef int64_t[::1] bounds = columns.split(which, entries, self.n_parts)
        cdef const int64_t *chosen = <int64_t *> self.keep(np.asarray(which))
        # By kind of record (octets, singles), part and tile, with a cache line between the parts.
        counts = np.zeros((2, self.n_parts, self.n_tiles + LINE), dtype=np.int64)
        cdef int64_t[:, :, ::1] cursors = counts
        for counting in (True, False):
            n_threads = self.threads()
            for part in prange(self.n_parts, nogil=True, num_threads=n_threads):
                parts_of_ones += deal_sparse(t, &columns.set, chosen, bounds[part],
                                             bounds[part + 1], &cursors[0, part, 0],
                                             &cursors[1, part, 0])
            if counting:
                totals = counts.sum(axis=1)
                starts = totals.cumsum(axis=1) - totals
                cursors = starts[:, None] + counts.cumsum(axis=1) - counts
                n_octets, n_singles = totals.sum(axis=1)
                t.octets = <Octet *> self.keep(np.empty(n_octets * sizeof(Octet), np.uint8))
                t.singles = <Single *> self.keep(np.empty(n_singles * sizeof(Single), np.uint8))
                if parts_of_ones < self.n_parts:
                    t.octet_values = self.floats(8 * n_octets)
                    t.single_values = self.floats(n_singles)
                t.octet_starts = <int64_t *> self.keep(starts[0])
                t.single_starts = <int64_t *> self.keep(starts[1])

    def all_ones(self):
        """Whether the columns are sparse and every entry is 1, as in one-hot data."""
        return self.set.dense == NULL and self.set.octet_values == NULL

    def set_curvature(self, const double[:, ::1] curvature not None,
                      const double[:, ::1] probability, const double[::1] sample_weight not None):
        """Take each sample's Hessian: its diagonal, and with many classes what it is made from.

        Returns ``x @ h`` and ``x**2 @ h``, where ``x`` is a column less its origin and ``h`` its
        output's ``curvature``. They are laid out as the result of :meth:`multiply` is.
        """
        cdef TileSet *t = &self.set
        cdef int64_t tile, first, last, padded = self.n_tiles * t.height
        cdef int part, n_threads
        cdef const double *weights = &curvature[0, 0]
        cdef const double *classes = NULL
        require(curvature.shape[0] == t.n_outputs and (t.n_outputs == 1) == (probability is None))
        require(curvature.shape[1] == sample_weight.shape[0] == t.n_samples)
        t.weights = self.floats(padded)
        if probability is not None:
            require(probability.shape[0] == t.n_outputs and probability.shape[1] == t.n_samples)
            weights, classes = &sample_weight[0], &probability[0, 0]
            t.probability = self.floats(padded * t.n_outputs)
            t.likeliest = <int32_t *> self.keep(np.empty(padded, np.int32))
        parts = np.zeros((self.n_parts, 2, t.n_variables + t.n_outputs))
        cdef double[:, :, ::1] out = parts
        n_threads = self.threads()
        for part in prange(self.n_parts, nogil=True, num_threads=n_threads):
            first, last = self.bound(part), self.bound(part + 1)
            for tile in range(first, last):
                load_curvature(t, tile, weights, classes, self.scratch[part].scores)
            while first < last and not is_interrupted(&self.watch):
                weigh_tiles(t, first, min(first + BAND, last), &curvature[0, 0],
                            self.scratch + part, &out[part, 0, 0], &out[part, 1, 0])
                first = first + BAND
        raise_if_interrupted(&self.watch)
        sums, squares = parts.sum(axis=0)
        if self.all_ones():
            return sums, sums
        squares[t.n_variables :] = sums[t.n_variables :]
        return sums, squares

    def multiply(self, const float[::1] direction not None):
        """The Hessian times ``direction``, which like the result has an entry for each variable and
        then one for each output's column of ones."""
        cdef TileSet *t = &self.set
        cdef int64_t first, last
        cdef int part, n_threads
        require(t.weights != NULL and direction.shape[0] == t.n_variables + t.n_outputs)
        parts = np.zeros((self.n_parts, direction.shape[0]))
        cdef double[:, ::1] out = parts
        n_threads = self.threads()
        for part in prange(self.n_parts, nogil=True, num_threads=n_threads):
            first, last = self.bound(part), self.bound(part + 1)
            while first < last and not is_interrupted(&self.watch):
                multiply_tiles(t, first, min(first + BAND, last), &direction[0],
                               self.scratch + part, &out[part, 0])
                first = first + BAND
        raise_if_interrupted(&self.watch)
        return parts.sum(axis=0)
