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
from libc.stdint cimport int32_t, int64_t, uint8_t

from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._design.costs cimport BAND, LINE, parts_for
from .._design.lines cimport Lines, LineSet, require, require_below


cdef extern from "tiles.h" nogil:
    enum: HEIGHT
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
        Octet *octets
        Single *singles
        const int64_t *octet_starts
        const int64_t *single_starts
    ctypedef struct Scratch:
        float *scores
        float *values
        float *lanes

    void pack_dense(const DenseTiles *, int64_t, float *)
    void deal_sparse(const TileSet *, const LineSet *, const double *, int64_t, int64_t, int64_t *,
                     int64_t *)
    void multiply_tiles(const TileSet *, int64_t, int64_t, const float *, const Scratch *, double *)
    void weigh_tiles(const TileSet *, int64_t, int64_t, const double *, const double *,
                     const double *, const Scratch *, double *, double *)


MOST_SCORES = 2**16  # In a sparse tile: what its positions can tell apart.
# Dense columns whose parts of a tile stay in the L1 cache while every output uses them. More give
# an output longer runs of variables, which share the loads of its scores.
_GROUP = 48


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

    def __init__(self, Lines columns not None, const int64_t[::1] which not None,
                 const double[::1] origin not None, int64_t max_bytes, int n_threads):
        cdef int64_t tile, size = max(which.shape[0], 1) * HEIGHT
        cdef int part
        self.plan(2 * columns.entries(which), n_threads)
        require(columns.indices is None and len(origin) == len(which))
        require_below(which, columns.set.count)
        self.arrays.append(columns)
        self.origin = np.asarray(origin)
        self.n_tiles = min((columns.set.length - 1) // HEIGHT + 1, max_bytes // (4 * size))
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
    """The Hessian at a ``Point``, in variables of ``outputs`` whose columns are ``columns[which]``.

    ``columns`` is a ``DenseCopy``, or sorted sparse ``Lines``, which are then copied.
    The vectors list those variables in ``order``, and end with each output's column of ones.
    ``sums`` and ``squares`` are ``x @ h`` and ``x**2 @ h``, where ``x`` is a column less its origin
    and ``h`` is its output's curvature.
    """

    cdef readonly object order, sums, squares
    cdef TileSet set
    cdef Scratch *scratch  # By part.

    def __init__(self, columns, which, outputs, point, const double[::1] sample_weight not None,
                 int n_threads):
        cdef const double[:, ::1] curvature = point.curvature, probability = point.probability
        cdef int64_t size = len(which), n_outputs = len(curvature), n_samples = len(sample_weight)
        cdef DenseCopy copy = columns if isinstance(columns, DenseCopy) else None
        cdef Lines lines = columns if copy is None else None
        cdef int64_t entries = lines.entries(which) if copy is None else size * n_samples
        require_below(which, lines.set.count if copy is None else copy.tiles.n_columns)
        require_below(outputs, n_outputs)
        require(n_samples == (lines.set.length if copy is None else copy.tiles.columns.length))
        require(curvature.shape[1] == n_samples and n_outputs <= MOST_SCORES and size < 2**31)
        require(n_outputs == 1 or point.probability.shape == point.curvature.shape)
        self.plan(product_cost(entries, n_outputs * n_samples, sparse=copy is None), n_threads)
        self.arrays.append(columns)
        cdef TileSet *t = &self.set
        cdef int64_t share = (n_samples - 1) // self.n_parts + 1
        if copy is None:  # The tallest tiles of which each part gets equally many fill most octets.
            t.height = (share - 1) // ((share - 1) // (MOST_SCORES // n_outputs) + 1) + 1
            self.order = slice(None)
        else:
            t.height, t.dense = HEIGHT, &copy.tiles
            ranks = np.unique(which, return_inverse=True)[1]
            self.order = np.lexsort((ranks, outputs, ranks // _GROUP))
        self.n_tiles = (n_samples - 1) // t.height + 1
        t.n_samples, t.n_outputs, t.n_variables = n_samples, n_outputs, size
        t.outputs = <int64_t *> self.keep(outputs[self.order])
        t.slots = <int64_t *> self.keep(which[self.order])
        t.weights = self.floats(self.n_tiles * t.height)
        t.probability = self.floats(self.n_tiles * t.height * n_outputs)
        t.likeliest = <int32_t *> self.keep(np.empty(self.n_tiles * t.height, np.int32))
        self.scratch = <Scratch *> self.keep(np.zeros(self.n_parts * sizeof(Scratch), np.uint8))
        cdef int part
        for part in range(self.n_parts):
            self.scratch[part].scores = self.floats((n_outputs + 2) * t.height)
            if copy is not None:
                self.scratch[part].values = self.floats(copy.tiles.n_columns * HEIGHT)
                self.scratch[part].lanes = self.floats(2 * LINE * size, True)
        if copy is None:
            self.copy_sparse(lines, &curvature[0, 0], lines.split(which, entries, self.n_parts))

        parts = np.zeros((self.n_parts, 2, size + n_outputs))
        cdef double[:, :, ::1] out = parts
        cdef int64_t first, last
        n_threads = self.threads()
        for part in prange(self.n_parts, nogil=True, num_threads=n_threads):
            first, last = self.bound(part), self.bound(part + 1)
            while first < last and not is_interrupted(&self.watch):
                weigh_tiles(&self.set, first, min(first + BAND, last), &curvature[0, 0],
                            &probability[0, 0] if n_outputs > 1 else NULL, &sample_weight[0],
                            self.scratch + part, &out[part, 0, 0], &out[part, 1, 0])
                first = first + BAND
        raise_if_interrupted(&self.watch)
        self.sums, self.squares = parts.sum(axis=0)
        self.squares[size:] = self.sums[size:]

    cdef copy_sparse(self, Lines columns, const double *curvature, const int64_t[::1] bounds):
        """Count each tile's octets and singles, and then write them."""
        cdef TileSet *t = &self.set
        cdef int part, n_threads = self.threads()
        require(columns.indices is not None)
        # By kind of record, part and tile, with a cache line between the parts.
        counts = np.zeros((2, self.n_parts, self.n_tiles + LINE), dtype=np.int64)
        cdef int64_t[:, :, ::1] cursors = counts
        for counting in (True, False):
            for part in prange(self.n_parts, nogil=True, num_threads=n_threads):
                deal_sparse(t, &columns.set, curvature, bounds[part], bounds[part + 1],
                            &cursors[0, part, 0], &cursors[1, part, 0])
            if counting:
                totals = counts.sum(axis=1)
                starts = totals.cumsum(axis=1) - totals
                cursors = starts[:, None] + counts.cumsum(axis=1) - counts
                n_octets, n_singles = totals.sum(axis=1)
                t.octets = <Octet *> self.keep(np.empty(n_octets * sizeof(Octet), np.uint8))
                t.singles = <Single *> self.keep(np.empty(n_singles * sizeof(Single), np.uint8))
                t.octet_starts = <int64_t *> self.keep(starts[0])
                t.single_starts = <int64_t *> self.keep(starts[1])

    def multiply(self, const float[::1] direction not None):
        """The Hessian times ``direction``. Sums are float32 within a ``BAND`` of tiles."""
        cdef TileSet *t = &self.set
        cdef int64_t first, last
        cdef int part, n_threads
        require(direction.shape[0] == t.n_variables + t.n_outputs)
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
