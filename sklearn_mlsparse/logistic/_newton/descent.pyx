"""Coordinate descent on a quadratic model of the loss, plus the penalty."""

import numpy as np

from ..._runtime.threads import check_interrupt

from libc.stdint cimport uint64_t

from .._design.lines cimport Lines, require
from .._problem.optimality cimport entries_of, view_of
from .._problem.sweeps cimport next_pause, require_below, shuffle


cdef class Descent:
    """Coordinate descent on ``g'd + d'(H + diag(ridge))d / 2 - |t|^2 / 2 + l1'|start + d|``.

    Here ``t = coupled + coupling.T @ d`` stands for variables that were minimised out.
    ``g`` is ``gradient``, ``diagonal`` is that of the whole quadratic, and ``penalty`` gives ``l1``
    and the bounds. Four arrays are kept up to date: ``coef``, which is ``start + d``; ``gains``,
    the decrease when each variable was last visited; ``coupled``, which is ``t``; and ``image``.

    If ``is_matrix``, the lines are the rows of ``H``, and ``image[0]`` is ``H d``. Otherwise they
    are columns of ``X``, ``image[k]`` is the change in the scores of output ``k``, and
    ``H = X' diag(curvature) X``, where None stands for ones. With ``probability`` as well, ``H``
    is the multinomial Hessian, ``curvature`` is the sample weights times ``probability``, and a
    last row of ``image`` is the mean of the others under ``probability``.
    """

    cdef Quadratic quadratic
    cdef int64_t size
    cdef uint64_t random_state
    cdef object arrays

    def __init__(self, *, Lines lines, const int64_t[::1] which, const int64_t[::1] outputs,
                 const double[:, ::1] curvature, const double[:, ::1] probability, bint is_matrix,
                 start, gradient, ridge, diagonal, penalty, const double[:, ::1] coupling,
                 double[::1] coef, double[::1] gains, double[::1] coupled, double[:, ::1] image,
                 uint64_t seed):
        cdef Quadratic *q = &self.quadratic
        cdef int64_t size = which.shape[0]
        self.arrays = (lines, which, outputs, curvature, probability, start, gradient, ridge,
                       diagonal, penalty, coupling, coef, gains, coupled, image)
        self.size, self.random_state = size, seed
        lines.entries(which)
        require(coef.shape[0] == gains.shape[0] == coupling.shape[0] == size)
        require(coupling.shape[1] == coupled.shape[0] and image.shape[1] == lines.set.length)
        q.lines, q.which, q.image = &lines.set, &which[0], &image[0, 0]
        q.start, q.gradient = entries_of(start, size), entries_of(gradient, size)
        q.ridge, q.diagonal = entries_of(ridge, size), entries_of(diagonal, size)
        q.penalty, q.coef, q.gains = view_of(penalty, size), &coef[0], &gains[0]
        q.rank = coupled.shape[0]
        if q.rank:
            q.coupling, q.coupled = &coupling[0, 0], &coupled[0]
        if curvature is None:
            require(image.shape[1] == self.size or not is_matrix)
            q.is_matrix = is_matrix
            return
        require(outputs.shape[0] == self.size and curvature.shape[1] == image.shape[1])
        require(image.shape[0] == curvature.shape[0] + (probability is not None))
        require_below(outputs, curvature.shape[0])
        q.outputs, q.curvature = &outputs[0], &curvature[0, 0]
        if probability is not None:
            require(probability.size == curvature.size)
            q.probability, q.mean = &probability[0, 0], &image[curvature.shape[0], 0]

    def sweep(self, int64_t[::1] order, int n_sweeps):
        """Visit the variables in ``order``, shuffling it in place before each sweep.

        Returns the decrease over all of the sweeps, and that of the last one.
        """
        cdef double total = 0, gain = 0
        cdef int64_t first, last
        require_below(order, self.size)
        for _ in range(n_sweeps if order.shape[0] else 0):
            shuffle(self.quadratic.lines, &order[0], order.shape[0], &self.random_state)
            gain, last = 0, 0
            while last < order.shape[0]:
                with nogil:
                    first = last
                    last = next_pause(self.quadratic.lines, self.quadratic.which, &order[0],
                                      order.shape[0], first)
                    gain += sweep_quadratic(&self.quadratic, &order[first], last - first)
                check_interrupt()
            total += gain
        return total, gain

    def slopes(self, const int64_t[::1] variables):
        """The slope in these variables, without the L1 term."""
        cdef Quadratic *q = &self.quadratic
        cdef int64_t at
        require_below(variables, self.size)
        result = np.empty(variables.shape[0])
        cdef double[::1] out = result
        for at in range(variables.shape[0]):
            out[at] = smooth_slope(q, variables[at])
        return result

    def move_to(self, const double[::1] coef):
        """Set the coefficients, at the cost of the lines whose coefficients change."""
        require(coef.shape[0] == self.size)
        with nogil:
            move_quadratic(&self.quadratic, &coef[0], self.size)
