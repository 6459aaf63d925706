"""Sums over the variables that PCD-CG takes in each iteration, in one pass each."""

import numpy as np

from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t


def linear_gain(*, const double[::1] coef, const double[::1] target, const double[::1] slope,
                const double[::1] l1):
    """``l1 @ (abs(coef) - abs(target)) - slope @ (target - coef)``"""
    cdef int64_t v
    cdef double gain = 0
    assert len(coef) == len(target) == len(slope) == len(l1)
    with nogil:
        for v in range(coef.shape[0]):
            gain += l1[v] * (fabs(coef[v]) - fabs(target[v])) - slope[v] * (target[v] - coef[v])
    return gain


def slope_and_kinks(*, const double[::1] coef, const double[::1] vector, const double[::1] slope,
                    const double[::1] l1, double curvature):
    """The model's slope as ``coef`` sets out along ``vector``, and the penalised variables that
    would pass zero on the way to the minimiser if that slope had no jumps."""
    cdef int64_t v, count = 0
    cdef double sign, length, total = 0
    assert len(coef) == len(vector) == len(slope) == len(l1)
    found = np.empty(len(coef), dtype=np.int64)
    cdef int64_t[::1] passing = found
    with nogil:
        for v in range(coef.shape[0]):
            sign = copysign(1, coef[v] if coef[v] != 0 else vector[v])
            total += (slope[v] + sign * l1[v]) * vector[v]
        length = -total / curvature
        for v in range(coef.shape[0]):
            if fabs(coef[v]) <= -length * copysign(1, coef[v]) * vector[v]:
                passing[count] = v
                count += length > 0 and coef[v] != 0 and l1[v] > 0
    return total, found[:count]
