"""A sweep of CDN on the two-class logistic loss."""

import numpy as np

from .._problem.point import SUFFICIENT_DECREASE

from libc.stdint cimport int64_t, uint64_t

from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._design.lines cimport Lines, LineSet, require, require_below
from .._problem.optimality cimport Penalty, view_of
from .._problem.sweeps cimport shuffle, stretch_of


cdef extern from "sweep.h" nogil:
    ctypedef struct Samples:
        const double *sign
        const double *weight
        double *score
        double *residual
        double *curvature
        double *scratch
        double sufficient

    double sweep_logistic(const Samples *samples, const LineSet *columns, const int64_t *which,
                          const int64_t *order, int64_t size, const Penalty *penalty, double *coef,
                          double *intercept)


def sweep_cdn(*, Lines columns, const int64_t[::1] which, int64_t[::1] order, penalty,
              double[::1] coef, int64_t intercept, const double[::1] signs,
              const double[::1] sample_weight, double[::1] scores, uint64_t seed, int n_revisits=0):
    """One pass of coordinate descent Newton over the variables in ``order``, which it shuffles.

    Then come ``n_revisits`` passes over those that are not zero, which overwrite ``order``.

    The objective is ``sample_weight @ log(1 + exp(-signs * scores)) + penalty(coef)``.
    ``coef`` and ``scores`` are updated. ``intercept`` is the variable that is an unpenalised
    intercept, or -1. Returns an estimate of the decrease.
    """
    cdef int64_t first, count, n_samples = columns.set.length, most = stretch_of(&columns.set)
    cdef Watch watch = Watch(0, False)
    cdef double gain = 0
    cdef Penalty view = view_of(penalty, len(which))
    columns.entries(which)
    require(len(coef) == len(which) > intercept)
    require(len(signs) == len(sample_weight) == len(scores) == n_samples)
    require_below(order, which.shape[0])
    cdef double[:, ::1] work = np.empty((3, n_samples))
    cdef Samples samples = Samples(
        sign=&signs[0], weight=&sample_weight[0], score=&scores[0], residual=&work[0, 0],
        curvature=&work[1, 0], scratch=&work[2, 0], sufficient=SUFFICIENT_DECREASE,
    )
    for visit in range(n_revisits + 1):
        if visit:
            count = 0
            for first in range(order.shape[0]):
                order[count] = order[first]
                count += coef[order[first]] != 0
            order = order[:count]
        if order.shape[0]:
            shuffle(&columns.set, &order[0], order.shape[0], &seed)
        first = 0
        with nogil:
            while first < order.shape[0] and not is_interrupted(&watch):
                gain += sweep_logistic(&samples, &columns.set, &which[0], &order[first],
                                       min(most, order.shape[0] - first), &view, &coef[0],
                                       &coef[intercept] if intercept >= 0 else NULL)
                first += most
        raise_if_interrupted(&watch)
    return gain
