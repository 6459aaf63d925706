"""The two-class log loss of each sample, with its derivatives."""

import numpy as np

from libc.stdint cimport int64_t

from .._design.lines cimport require


cdef extern from "logit.h" nogil:
    void evaluate_logit(const double *sign, const double *sample_weight, const double *score,
                        int64_t size, double *loss, double *residual, double *curvature)


def logit_terms(const double[::1] signs, const double[::1] sample_weight,
                const double[:, ::1] scores):
    """Three rows: ``sample_weight * log(1 + exp(-signs * scores[0]))`` and its two derivatives."""
    require(signs.shape[0] == sample_weight.shape[0] == scores.shape[1] and scores.shape[0] == 1)
    result = np.empty((3, signs.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        evaluate_logit(&signs[0], &sample_weight[0], &scores[0, 0], signs.shape[0], &out[0, 0],
                       &out[1, 0], &out[2, 0])
    return result
