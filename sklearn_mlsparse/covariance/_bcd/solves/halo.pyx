"""Local solves with a sparse positive definite matrix whose inverse decays along its graph.

Conjugate gradients run on ``LANES`` right-hand sides at once, preconditioned by the diagonal, over
a halo of rows that starts where the right-hand sides are. A row outside joins when its residual
matters, and a solve ends when the residual over all rows, inside and out, meets the tolerance.
"""

import numpy as np


from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport NAN, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from ...._include.blas cimport cholesky
from ...._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from ..._linalg.rows cimport Row, Rows, resize
from ..._linalg.subnormal cimport tiny

cdef extern from "halo.h" nogil:
    enum: LANES

    ctypedef struct Halo:
        Py_ssize_t n_slots, n_active, n_border, n_links
        int32_t* slot_of
        int32_t* variable
        int32_t* active
        int32_t* border
        int32_t* woken
        char* is_active
        int64_t* starts
        int32_t* index
        void* value
        int64_t* link_entry
        int32_t* link_row
        void* x
        void* r
        void* p
        void* q

    bint take_step(void*, Halo*, const void*)
    Py_ssize_t wake_border(void*, Halo*, const void*, double, void*)
    void turn_direction(const void*, Halo*)

cdef enum:
    ENTRIES_PER_ROW = 4  # The entries that take as long in an iteration as a row's vectors do.
    MAX_STEPS = 5000  # Iterations, after which the matrix counts as singular.

cdef enum Outcome:
    SOLVED, BROKE_DOWN, OUT_OF_MEMORY

# A border row joins the halo once its squared residual exceeds this share of the squared tolerance.
# A larger share keeps halos smaller, but more rows then join late, which costs iterations.
cdef double WAKE_SHARE = 0.05

BATCH_SIZE = LANES
ROW_WORK = ENTRIES_PER_ROW


class Breakdown(ArithmeticError):
    """The matrix is not positive definite to working precision."""


ctypedef struct Worker:
    Halo halo
    void* memory  # One allocation for all of the halo's arrays that have a place for each row.
    Py_ssize_t capacity  # The entries that the halo's matrix has room for.
    Py_ssize_t work  # Rows and entries visited.
    Py_ssize_t extent  # The same, counting only the last iteration of each batch.
    int32_t* n_batches  # For each variable, the batches whose halo or its border held it.
    double norms[LANES]  # Of the scaled right-hand sides.
    Outcome outcome


ctypedef struct System:
    Py_ssize_t size
    const Row* rows
    const double* scale  # The inverse square root of the diagonal.
    Py_ssize_t skip_start  # Variables that are left out of the matrix.
    Py_ssize_t skip_stop
    double tolerance


ctypedef struct Sides:
    # Sparse right-hand sides, each a column of a CSC matrix.
    Py_ssize_t count
    const int64_t* starts
    const int32_t* index
    const double* value


# An argument named `kind` is never read. Its type selects the float32 or the float64 version.
cdef inline void clear_slot(Halo* halo, Py_ssize_t slot, floating* kind) noexcept nogil:
    cdef Py_ssize_t lane
    cdef floating* r = <floating*>halo.r + slot * LANES
    memset(<floating*>halo.x + slot * LANES, 0, LANES * sizeof(floating))
    memset(<floating*>halo.p + slot * LANES, 0, LANES * sizeof(floating))
    for lane in range(LANES):
        r[lane] = tiny(<floating>0)


cdef inline int32_t reach(Halo* halo, int32_t variable, floating* kind) noexcept nogil:
    """The slot of a variable. One that has none joins the border."""
    cdef int32_t slot = halo.slot_of[variable] - 1
    if slot < 0:
        slot = <int32_t>halo.n_slots
        halo.slot_of[variable], halo.variable[slot] = slot + 1, variable
        halo.is_active[slot] = False
        halo.border[halo.n_border] = slot
        halo.n_slots += 1
        halo.n_border += 1
        clear_slot(halo, slot, kind)
    return slot


cdef void forget(Halo* halo) noexcept nogil:
    cdef Py_ssize_t slot
    for slot in range(halo.n_slots):
        halo.slot_of[halo.variable[slot]] = 0
    halo.n_slots = halo.n_active = halo.n_border = halo.n_links = 0


cdef bint activate(
    Worker* worker, const System* system, int32_t slot, floating* kind
) noexcept nogil:
    """Copy a border row into the halo's matrix. False if memory ran out."""
    cdef Halo* halo = &worker.halo
    cdef Row row = system.rows[halo.variable[slot]]
    cdef double scale = system.scale[halo.variable[slot]]
    cdef Py_ssize_t k, entry = halo.starts[halo.n_active], room = 2 * (entry + row.size)
    cdef int32_t variable, other
    if entry + row.size >= worker.capacity:
        if not (resize(&halo.index, 4 * room) and resize(&halo.value, 8 * room)
                and resize(&halo.link_entry, 8 * room) and resize(&halo.link_row, 4 * room)):
            return False
        worker.capacity = room
    cdef Halo own = halo[0]  # A copy, whose pointers the compiler can keep in registers.
    cdef const double* scales = system.scale
    for k in range(row.size):
        variable = row.index[k]
        if not system.skip_start <= variable < system.skip_stop:
            other = reach(&own, variable, kind)
            own.index[entry] = other
            (<floating*>own.value)[entry] = <floating>(row.value[k] * scale * scales[variable])
            own.link_entry[own.n_links], own.link_row[own.n_links] = entry, slot
            own.n_links += not own.is_active[other]
            entry += 1
    halo.n_slots, halo.n_border, halo.n_links = own.n_slots, own.n_border, own.n_links
    halo.active[halo.n_active] = slot
    halo.n_active += 1
    halo.starts[halo.n_active] = entry
    return True


cdef void load(
    Worker* worker, const System* system, const Sides* sides, Py_ssize_t first, floating* norms
) noexcept nogil:
    """Start a batch at ``x = 0``, with right-hand sides of unit length."""
    cdef Halo* halo = &worker.halo
    cdef Py_ssize_t lane, e, slot
    cdef double total, value
    if 2 * halo.n_active <= system.size:
        forget(halo)  # A halo that covers most rows would only be built again, and is kept.
    for slot in range(halo.n_slots):
        clear_slot(halo, slot, norms)
    for lane in range(LANES):
        worker.norms[lane] = norms[lane] = total = 0
        if first + lane >= sides.count:
            continue
        for e in range(sides.starts[first + lane], sides.starts[first + lane + 1]):
            total += (sides.value[e] * system.scale[sides.index[e]]) ** 2
        worker.norms[lane] = sqrt(total)
        for e in range(sides.starts[first + lane], sides.starts[first + lane + 1]):
            if total > 0 and sides.value[e] != 0:
                slot = reach(halo, sides.index[e], norms)
                value = sides.value[e] * system.scale[sides.index[e]] / worker.norms[lane]
                (<floating*>halo.r)[slot * LANES + lane] = <floating>value
                norms[lane] += <floating>(value * value * halo.is_active[slot])


cdef Outcome solve_batch(
    Worker* worker, const System* system, const Sides* sides, Py_ssize_t first, floating* kind
) noexcept nogil:
    """Leave the solutions for the unit-diagonal matrix in the halo's ``x``."""
    cdef Halo* halo = &worker.halo
    cdef floating[LANES] norms, earlier, outside, live, beta
    cdef double goal = system.tolerance * system.tolerance, threshold = WAKE_SHARE * goal
    cdef Py_ssize_t lane, k, n_woken, _
    cdef bint unfinished, border_too_large
    load(worker, system, sides, first, &norms[0])
    for lane in range(LANES):
        live[lane], earlier[lane] = worker.norms[lane] > 0, 0
    for _ in range(MAX_STEPS):
        n_woken = wake_border(&norms[0], halo, &live[0], threshold, &outside[0])
        for k in range(n_woken):
            halo.is_active[halo.woken[k]] = True
        for k in range(n_woken):
            if not activate(worker, system, halo.woken[k], kind):
                return OUT_OF_MEMORY
        unfinished = border_too_large = False
        for lane in range(LANES):
            if norms[lane] + outside[lane] <= goal:
                live[lane] = 0
            elif live[lane]:
                unfinished = True
                border_too_large |= 2 * outside[lane] > goal
            # Rows that join with much of the residual end conjugacy, so the lane starts afresh.
            beta[lane] = 0
            if live[lane] and earlier[lane] > goal / 8:
                beta[lane] = norms[lane] / earlier[lane]
            earlier[lane] = norms[lane]
        if not unfinished:
            worker.extent += halo.starts[halo.n_active] + ENTRIES_PER_ROW * halo.n_active
            return SOLVED
        if border_too_large:
            threshold /= 4
        turn_direction(&beta[0], halo)
        if not take_step(&norms[0], halo, &live[0]):
            break
        worker.work += halo.starts[halo.n_active] + ENTRIES_PER_ROW * halo.n_slots
    return BROKE_DOWN


cdef inline void read_row(
    const Worker* worker, const System* system, Py_ssize_t slot, floating* out
) noexcept nogil:
    cdef const floating* x = <const floating*>worker.halo.x + slot * LANES
    cdef double scale = system.scale[worker.halo.variable[slot]]
    cdef Py_ssize_t lane
    for lane in range(LANES):
        out[lane] = <floating>(x[lane] * scale * worker.norms[lane])


ctypedef struct Kept:
    # A batch's solutions, on its active rows.
    Py_ssize_t count
    int32_t* variables
    void* values


cdef Outcome solve_and_keep(
    Worker* worker, const System* system, const Sides* sides, Py_ssize_t first,
    const int32_t* position, Kept* kept, floating* kind,
) noexcept nogil:
    """Solve a batch, and keep the rows that have a position, or all if there are no positions."""
    cdef Halo* halo = &worker.halo
    cdef Py_ssize_t k, count = 0
    cdef Outcome outcome = solve_batch(worker, system, sides, first, kind)
    if outcome != SOLVED:
        return outcome
    for k in range(halo.n_slots):
        worker.n_batches[halo.variable[k]] += 1
    for k in range(halo.n_active):
        halo.woken[count] = halo.active[k]
        count += position == NULL or position[halo.variable[halo.active[k]]] >= 0
    kept.values = malloc(count * (LANES * sizeof(floating) + 4) + 1)
    if kept.values == NULL:
        return OUT_OF_MEMORY
    kept.count, kept.variables = count, <int32_t*>(<floating*>kept.values + count * LANES)
    for k in range(count):
        kept.variables[k] = halo.variable[halo.woken[k]]
        read_row(worker, system, halo.woken[k], <floating*>kept.values + k * LANES)
    return SOLVED


cdef double pivot_logdet(
    Worker* worker, System system, const Sides* units, Py_ssize_t first
) noexcept nogil:
    """``logdet`` of a batch's Schur complement in the matrix that ends with that batch."""
    cdef Halo* halo = &worker.halo
    cdef Py_ssize_t count = min(LANES, system.size - first), slot, i, j
    cdef const double* x = <const double*>halo.x
    cdef const double* r = <const double*>halo.r
    cdef double[LANES * LANES] inverse
    cdef double total = 0
    system.skip_start, system.skip_stop = first + count, system.size
    forget(halo)
    worker.outcome = solve_batch(worker, &system, units, first, &total)
    if worker.outcome != SOLVED:
        return NAN
    for i in range(count):
        memcpy(&inverse[i * LANES], x + (halo.slot_of[first + i] - 1) * LANES, LANES * 8)
    for slot in range(halo.n_slots):  # Adding x'r leaves an error of second order.
        if halo.is_active[slot]:
            for i in range(count):
                for j in range(LANES):
                    inverse[i * LANES + j] += x[slot * LANES + i] * r[slot * LANES + j]
    if not cholesky(count, &inverse[0], LANES):
        worker.outcome = BROKE_DOWN
    for i in range(count):
        total -= 2 * log(inverse[i * LANES + i] * system.scale[first + i])
    return total


cdef class HaloSolver:
    """Solves with off-diagonal entries ``matrix`` and a diagonal ``scale ** -2``, as they change.

    Batch ``k`` always goes to worker ``k % n_workers``, so the count of threads changes no result.
    """

    cdef Rows matrix
    cdef const double[::1] scale
    cdef int32_t[::1] position
    cdef Worker* workers
    cdef int n_workers
    cdef readonly double work
    """Rows and entries visited for each batch, in the last call."""

    cdef readonly double extent
    """The rows and entries of a batch's halo, in the last call."""

    def __cinit__(self, Rows matrix, const double[::1] scale, int n_workers):
        cdef Py_ssize_t t, size = matrix.n_rows + 1
        cdef Halo* halo
        self.matrix, self.scale = matrix, scale
        self.position = np.full(size, -1, np.int32)
        self.workers = <Worker*>calloc(n_workers, sizeof(Worker))
        if self.workers == NULL:
            raise MemoryError("Out of memory for local solves.")
        self.n_workers = n_workers
        for t in range(n_workers):
            # Only the pages that a halo reaches take memory.
            self.workers[t].memory = calloc(size * (4 * 8 * LANES + 33) + 64, 1)
            if self.workers[t].memory == NULL:
                raise MemoryError("Out of memory for local solves.")
            halo = &self.workers[t].halo
            halo.x = <void*>((<size_t>self.workers[t].memory + 63) // 64 * 64)
            halo.r = <double*>halo.x + size * LANES
            halo.p = <double*>halo.r + size * LANES
            halo.q = <double*>halo.p + size * LANES
            halo.starts = <int64_t*>halo.q + size * LANES
            halo.slot_of = <int32_t*>(halo.starts + size)
            halo.variable, halo.active = halo.slot_of + size, halo.slot_of + 2 * size
            halo.border, halo.woken = halo.slot_of + 3 * size, halo.slot_of + 4 * size
            self.workers[t].n_batches = halo.woken + size
            halo.is_active = <char*>(halo.woken + 2 * size)

    def __dealloc__(self):
        cdef int t
        for t in range(self.n_workers):
            free(self.workers[t].memory)
            free(self.workers[t].halo.index)
            free(self.workers[t].halo.value)
            free(self.workers[t].halo.link_entry)
            free(self.workers[t].halo.link_row)
        free(self.workers)

    def solve(
        self, const int64_t[::1] starts, const int32_t[::1] index, const double[::1] values,
        const int32_t[::1] rows, double tolerance, dtype, int n_threads, bint extend, skip,
    ):
        """Solve for the columns of a CSC matrix, leaving out the range of variables ``skip``.

        Returns ``rows``, followed with ``extend`` by all others that were reached, and the
        solutions on them as columns, padded with zeros to whole batches.
        """
        cdef Sides right = Sides(starts.shape[0] - 1, &starts[0], &index[0], &values[0])
        cdef System system = System(
            self.matrix.n_rows, self.matrix.rows, &self.scale[0], skip[0], skip[1], tolerance
        )
        cdef Py_ssize_t k, n_batches = (right.count + LANES - 1) // LANES
        cdef Kept* kept = <Kept*>calloc(n_batches, sizeof(Kept))
        if kept == NULL:
            raise MemoryError("Out of memory for local solves.")
        for k in range(rows.shape[0]):
            self.position[rows[k]] = <int32_t>k
        try:
            self.run(&system, &right, kept, extend, dtype == np.float32, n_threads)
            if extend:
                rows = self.number_reached(rows, kept, n_batches)
            return np.asarray(rows), self.collect(rows.shape[0], kept, n_batches, np.dtype(dtype))
        finally:
            for k in range(rows.shape[0]):
                self.position[rows[k]] = -1
            for k in range(n_batches):
                free(kept[k].values)
            free(kept)

    cdef int run(
        self, const System* system, const Sides* sides, Kept* kept, bint extend, bint in_float32,
        int n_threads, double* logdets=NULL,
    ) except -1:
        """Solve each batch, for its entry of ``logdets`` if there are any, and else of ``kept``."""
        cdef const int32_t* position = NULL if extend else &self.position[0]
        cdef Py_ssize_t t, k, n_batches = (sides.count + LANES - 1) // LANES
        cdef Watch watch = Watch(0, False)
        cdef Worker* worker
        n_threads = min(n_threads, self.n_workers)
        for t in prange(self.n_workers, nogil=True, num_threads=n_threads):
            worker, k = &self.workers[t], t
            forget(&worker.halo)
            worker.work, worker.extent, worker.outcome = 0, 0, SOLVED
            while k < n_batches and worker.outcome == SOLVED and not is_interrupted(&watch):
                if logdets != NULL:
                    logdets[k] = pivot_logdet(worker, system[0], sides, k * LANES)
                elif in_float32:
                    worker.outcome = solve_and_keep(
                        worker, system, sides, k * LANES, position, &kept[k], <float*>NULL
                    )
                else:
                    worker.outcome = solve_and_keep(
                        worker, system, sides, k * LANES, position, &kept[k], <double*>NULL
                    )
                k = k + self.n_workers
        raise_if_interrupted(&watch)
        self.work = self.extent = 0
        for t in range(self.n_workers):
            if self.workers[t].outcome == OUT_OF_MEMORY:
                raise MemoryError("Out of memory in a local solve. Use a larger alpha.")
            if self.workers[t].outcome == BROKE_DOWN:
                raise Breakdown
            self.work += <double>self.workers[t].work / n_batches
            self.extent += <double>self.workers[t].extent / n_batches
        return 0

    cdef number_reached(self, const int32_t[::1] rows, const Kept* kept, Py_ssize_t n_batches):
        """``rows`` and then the other rows that were reached, which are given positions."""
        cdef Py_ssize_t b, k, count = rows.shape[0]
        cdef Py_ssize_t most = count + sum([kept[b].count for b in range(n_batches)])
        cdef int32_t[::1] reached = np.empty(min(most, self.matrix.n_rows), np.int32)
        reached[:count] = rows
        for b in range(n_batches):
            for k in range(kept[b].count):
                if self.position[kept[b].variables[k]] < 0:
                    reached[count] = kept[b].variables[k]
                    self.position[reached[count]] = count
                    count += 1
        return reached.base[:count]

    cdef collect(self, Py_ssize_t n_rows, const Kept* kept, Py_ssize_t n_batches, dtype):
        """The batches' solutions as one dense matrix."""
        cdef Py_ssize_t b, k, width = LANES * dtype.itemsize
        cdef unsigned char[:, ::1] out = np.zeros((n_rows, n_batches * width), np.uint8)
        for b in range(n_batches):
            for k in range(kept[b].count):
                memcpy(
                    &out[self.position[kept[b].variables[k]], b * width],
                    <char*>kept[b].values + k * width, width,
                )
        return out.base.view(dtype)

    def take_overlap(self):
        """The most residuals that were non-zero in any one row, since this was last called."""
        cdef Py_ssize_t i, t, total, most = 0
        for i in range(self.matrix.n_rows):
            total = 0
            for t in range(self.n_workers):
                total += self.workers[t].n_batches[i]
                self.workers[t].n_batches[i] = 0
            most = max(most, total)
        return LANES * most

    def log_determinant(self, double tolerance, int n_threads):
        """By block elimination from the end, so it is quickest if the densest rows come last."""
        cdef Py_ssize_t size = self.matrix.n_rows, n_batches = (size + LANES - 1) // LANES
        cdef const int64_t[::1] starts = np.arange(size + 1, dtype=np.int64)
        cdef const int32_t[::1] index = np.arange(size, dtype=np.int32)
        cdef const double[::1] ones = np.ones(size)
        cdef Sides units = Sides(size, &starts[0], &index[0], &ones[0])
        cdef System system = System(size, self.matrix.rows, &self.scale[0], 0, 0, tolerance)
        cdef double[::1] parts = np.zeros(n_batches)
        self.run(&system, &units, NULL, True, False, n_threads, &parts[0])
        return float(np.sum(parts))
