"""Coordinate descent on a quadratic model and on the loss, and the scan for the free set."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int64_t, uint64_t

from .._design.lines cimport Lines, LineSet, line_entries, require


cdef extern from "descent.h" nogil:
    ctypedef struct Quadratic:
        const LineSet *lines
        const int64_t *which
        const int64_t *outputs
        const double *curvature
        const double *probability
        const double *start
        const double *gradient
        const double *ridge
        const double *diagonal
        const double *l1
        const double *coupling
        int64_t rank
        bint is_matrix
        double *weights
        double *gains
        double *image
        double *mean
        double *coupled

    ctypedef struct Samples:
        const double *sign
        const double *mass
        double *score
        double *residual
        double *curvature
        double *scratch

    void evaluate_logit(const double *, const double *, const double *, int64_t, double *, double *,
                        double *)
    void shuffle(const LineSet *, int64_t *, int64_t, uint64_t *)
    double smooth_slope(const Quadratic *, int64_t)
    double sweep_quadratic(const Quadratic *, const int64_t *, int64_t, double)
    void move_quadratic(const Quadratic *, const double *, int64_t)
    double sweep_logistic(const Samples *, const LineSet *, const int64_t *, const int64_t *,
                          int64_t, const double *, const double *, double *, double *)


cdef enum:
    ENTRIES_PER_SIGNAL_CHECK = 10000000


cdef int64_t run_end(const LineSet *lines, const int64_t *which, const int64_t[::1] order,
                     int64_t at) noexcept nogil:
    """Where to pause a sweep that has reached ``at``, so that Ctrl-C is soon heard."""
    cdef int64_t entries = 0
    while at < order.shape[0] and entries < ENTRIES_PER_SIGNAL_CHECK:
        entries += line_entries(lines, which[order[at]])
        at += 1
    return at


cdef int require_below(const int64_t[::1] numbers, int64_t limit) except -1:
    cdef int64_t at
    for at in range(numbers.shape[0]):
        require(0 <= numbers[at] < limit)
    return 0


cdef class Descent:
    """Coordinate descent on ``g'd + d'(H + diag(ridge))d / 2 - |t|^2 / 2 + l1'|start + d|``.

    Here ``t = coupled + coupling.T @ d`` stands for variables that were minimised out.
    ``terms`` has the rows ``start, g, ridge, diagonal, l1, weights, gains``, where ``diagonal``
    is that of the whole quadratic. The last two are written: ``start + d``, and the
    decrease when each variable was last visited. ``coupled`` and ``image`` follow ``d``.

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

    def __init__(self, Lines lines, const int64_t[::1] which, const int64_t[::1] outputs,
                 const double[:, ::1] curvature, const double[:, ::1] probability,
                 double[:, ::1] terms, const double[:, ::1] coupling, double[::1] coupled,
                 double[:, ::1] image, bint is_matrix, uint64_t seed):
        cdef Quadratic *q = &self.quadratic
        self.arrays = lines, which, outputs, curvature, probability, terms, coupling, coupled, image
        self.size, self.random_state = which.shape[0], seed
        lines.entries(which)
        require(terms.shape[0] == 7 and terms.shape[1] == coupling.shape[0] == self.size)
        require(coupling.shape[1] == coupled.shape[0] and image.shape[1] == lines.set.length)
        q.lines, q.which, q.image = &lines.set, &which[0], &image[0, 0]
        q.start, q.gradient, q.ridge = &terms[0, 0], &terms[1, 0], &terms[2, 0]
        q.diagonal, q.l1 = &terms[3, 0], &terms[4, 0]
        q.weights, q.gains = &terms[5, 0], &terms[6, 0]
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

    def sweep(self, int64_t[::1] order, int n_sweeps, double overshoot=0):
        """Visit the variables in ``order``, shuffling it in place before each sweep.

        A weight that keeps its sign goes ``overshoot`` times its step past its minimiser.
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
                    last = run_end(self.quadratic.lines, self.quadratic.which, order, first)
                    gain += sweep_quadratic(&self.quadratic, &order[first], last - first, overshoot)
                PyErr_CheckSignals()
            total += gain
        return total, gain

    def slopes(self, const int64_t[::1] face):
        """The objective's slope in these variables, whose weights are not zero."""
        cdef Quadratic *q = &self.quadratic
        cdef int64_t at, v
        require_below(face, self.size)
        result = np.empty(face.shape[0])
        cdef double[::1] out = result
        for at in range(face.shape[0]):
            v = face[at]
            out[at] = smooth_slope(q, v) + copysign(q.l1[v], q.weights[v])
        return result

    def move_to(self, const double[::1] weights):
        """Set the weights, at the cost of the lines whose weights change."""
        require(weights.shape[0] == self.size)
        with nogil:
            move_quadratic(&self.quadratic, &weights[0], self.size)


def logit_terms(const double[::1] signs, const double[::1] mass, const double[:, ::1] scores):
    """Three rows: ``mass * log(1 + exp(-signs * scores[0]))`` and its two derivatives."""
    require(signs.shape[0] == mass.shape[0] == scores.shape[1] and scores.shape[0] == 1)
    result = np.empty((3, signs.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        evaluate_logit(&signs[0], &mass[0], &scores[0, 0], signs.shape[0], &out[0, 0], &out[1, 0],
                       &out[2, 0])
    return result


def sweep_cdn(Lines columns, const int64_t[::1] which, int64_t[::1] order,
              const double[::1] l1, const double[::1] l2, double[::1] weights, int64_t intercept,
              const double[::1] signs, const double[::1] mass, double[::1] scores,
              uint64_t seed, int n_revisits=0):
    """One pass of coordinate descent Newton over the variables in ``order``, which it shuffles.

    Then come ``n_revisits`` passes over those that are not zero, which overwrite ``order``.

    The objective is ``mass @ log(1 + exp(-signs * scores)) + l1 @ |w| + l2 @ w**2 / 2``.
    ``weights`` and ``scores`` are updated. ``intercept`` is the variable that is an unpenalised
    intercept, or -1. Returns an estimate of the decrease.
    """
    cdef int64_t first, last, count, n_samples = columns.set.length
    cdef double gain = 0
    columns.entries(which)
    require(len(l1) == len(l2) == len(weights) == len(which) > intercept)
    require(len(signs) == len(mass) == len(scores) == n_samples)
    require_below(order, which.shape[0])
    cdef double[:, ::1] work = np.empty((3, n_samples))
    cdef Samples samples = Samples(
        &signs[0], &mass[0], &scores[0], &work[0, 0], &work[1, 0], &work[2, 0]
    )
    for visit in range(n_revisits + 1):
        if visit:
            count = 0
            for first in range(order.shape[0]):
                order[count] = order[first]
                count += weights[order[first]] != 0
            order = order[:count]
        if order.shape[0]:
            shuffle(&columns.set, &order[0], order.shape[0], &seed)
        last = 0
        while last < order.shape[0]:
            with nogil:
                first = last
                last = run_end(&columns.set, &which[0], order, first)
                gain += sweep_logistic(&samples, &columns.set, &which[0], &order[first],
                                       last - first, &l1[0], &l2[0], &weights[0],
                                       &weights[intercept] if intercept >= 0 else NULL)
            PyErr_CheckSignals()
    return gain


def scan(const double[:, ::1] gradient, const double[:, ::1] weights, const double[::1] l1,
         const double[::1] l2, double strength, double reach, int64_t[::1] labels,
         double[::1] ratios):
    """Find the variables that are non-zero, or whose gradient is ``reach`` times their penalty.

    The penalties of feature ``j`` are ``strength * l1[j]`` and ``strength * l2[j]``. Writes the
    flat index of each variable found to ``labels``, and its gradient over its penalty to
    ``ratios``: infinity in the support. Returns their count, the size of the free set, and the
    1-norm of the minimum-norm subgradient.
    """
    cdef int64_t k, j, count = 0, n_free = 0, width = weights.shape[1]
    cdef double weight, slope, penalty, violation = 0
    require(gradient.shape[0] == weights.shape[0] and gradient.shape[1] == width)
    require(len(labels) == len(ratios) >= weights.shape[0] * width and len(l1) == len(l2) == width)
    with nogil:
        for k in range(weights.shape[0]):
            for j in range(width):
                weight, slope, penalty = weights[k, j], gradient[k, j], strength * l1[j]
                if weight != 0:
                    violation += fabs(slope + strength * l2[j] * weight + copysign(penalty, weight))
                    ratios[count] = INFINITY
                    n_free += 1
                elif fabs(slope) >= reach * penalty:
                    violation += max(fabs(slope) - penalty, 0.0)
                    ratios[count] = fabs(slope) / penalty if penalty > 0 else INFINITY
                    n_free += fabs(slope) > penalty
                else:
                    continue
                labels[count] = k * width + j
                count += 1
    return count, n_free, violation
