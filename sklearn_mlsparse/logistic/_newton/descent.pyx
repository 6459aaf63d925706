"""Coordinate descent on a quadratic model of the loss, plus the penalty."""

from libc.stdint cimport int64_t, uint64_t

from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._design.lines cimport Lines, LineSet, require, require_below
from .._problem.optimality cimport Penalty, entries_of, view_of
from .._problem.sweeps cimport shuffle, stretch_of


cdef extern from "descent.h" nogil:
    ctypedef struct Quadratic:
        const LineSet *lines
        const int64_t *which
        const double *curvature
        const double *start
        const double *gradient
        const double *ridge
        const double *diagonal
        const double *coupling
        Penalty penalty
        bint is_matrix
        double *coef
        double *gains
        double *image
        double *coupled

    double sweep_quadratic(const Quadratic *q, const int64_t *order, int64_t size)
    void move_quadratic(const Quadratic *q, const double *target, int64_t size)


cdef class Descent:
    """Coordinate descent on ``g'd + d'(H + diag(ridge))d / 2 - t^2 / 2 + l1'|start + d|``.

    Here ``t = coupling @ d`` centres the columns, ``g`` is ``gradient``, ``diagonal`` is that of
    the whole quadratic, and ``penalty`` gives ``l1`` and the bounds. Four arrays are kept up to
    date: ``coef``, which is ``start + d``; ``gains``, the decrease when each variable was last
    visited; ``coupled``, which holds ``t``; and ``image``, which is ``d @ lines[which]``.

    If ``is_matrix``, the lines are the rows of ``H``. Otherwise they are columns of ``X``, and
    ``H = X' diag(curvature) X``, where None stands for ones.
    """

    cdef Quadratic quadratic
    cdef int64_t size
    cdef uint64_t random_state
    cdef Watch watch
    cdef object arrays

    def __init__(self, *, Lines lines, const int64_t[::1] which, curvature, bint is_matrix, start,
                 gradient, ridge, diagonal, penalty, coupling, double[::1] coef, double[::1] gains,
                 double[::1] coupled, double[::1] image, uint64_t seed):
        cdef int64_t size = which.shape[0], length = lines.set.length
        self.arrays = (lines, which, curvature, start, gradient, ridge, diagonal, penalty, coupling,
                       coef, gains, coupled, image)
        self.size, self.random_state = size, seed
        lines.entries(which)
        require(len(coef) == len(gains) == size > 0 and len(coupled) == 1)
        require(len(image) == length and (length == size or not is_matrix))
        self.quadratic = Quadratic(
            lines=&lines.set, which=&which[0], curvature=entries_of(curvature, length),
            start=entries_of(start, size), gradient=entries_of(gradient, size),
            ridge=entries_of(ridge, size), diagonal=entries_of(diagonal, size),
            coupling=entries_of(coupling, size), penalty=view_of(penalty, size),
            is_matrix=is_matrix, coef=&coef[0], gains=&gains[0], image=&image[0],
            coupled=&coupled[0],
        )

    def sweep(self, int64_t[::1] order):
        """Shuffle ``order`` in place, visit its variables, and return the decrease."""
        cdef double gain = 0
        cdef int64_t first = 0, size = order.shape[0], most = stretch_of(self.quadratic.lines)
        require_below(order, self.size)
        with nogil:
            if size:
                shuffle(self.quadratic.lines, &order[0], size, &self.random_state)
            while first < size and not is_interrupted(&self.watch):
                gain += sweep_quadratic(&self.quadratic, &order[first], min(most, size - first))
                first += most
        raise_if_interrupted(&self.watch)
        return gain

    def move_to(self, const double[::1] coef):
        """Set the coefficients, at the cost of the lines whose coefficients change."""
        require(coef.shape[0] == self.size)
        with nogil:
            move_quadratic(&self.quadratic, &coef[0], self.size)
