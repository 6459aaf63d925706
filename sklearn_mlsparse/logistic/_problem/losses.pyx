"""The log loss of each sample, with its derivatives. No result depends on the number of threads."""

import numpy as np

from ..._runtime.threads import team_for

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from .._design.costs cimport BAND, ELEMENT, THREAD_WORK
from .._design.lines cimport require, require_below


cdef extern from "losses.h" nogil:
    void evaluate_loss(const double *, const int64_t *, const double *, int64_t, int64_t, int64_t,
                       int64_t, double *, double *, double *, double *)


def loss_terms(const double[:, ::1] scores not None, const int64_t[::1] classes not None,
               const double[::1] sample_weight not None):
    """Each sample's weighted loss, and by output and sample its gradient, the diagonal of its
    Hessian, and its probabilities. Two classes have one output, and None for the last."""
    cdef int64_t band, n_outputs = scores.shape[0], n = scores.shape[1]
    cdef int n_threads = team_for((n_outputs - 1) * n * ELEMENT // THREAD_WORK)
    require(classes.shape[0] == sample_weight.shape[0] == n > 0)
    if n_outputs > 1:
        require_below(classes, n_outputs)
    terms = np.empty(n), *[np.empty((n_outputs, n)) for _ in range(3)]
    cdef double[::1] loss = terms[0]
    cdef double[:, ::1] residual = terms[1], curvature = terms[2], probability = terms[3]
    for band in prange((n - 1) // BAND + 1, nogil=True, num_threads=n_threads):
        evaluate_loss(&scores[0, 0], &classes[0], &sample_weight[0], n_outputs, n, band * BAND,
                      min((band + 1) * BAND, n), &loss[0], &probability[0, 0], &residual[0, 0],
                      &curvature[0, 0])
    return terms if n_outputs > 1 else (*terms[:3], None)
