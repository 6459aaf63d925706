"""The multinomial log loss and its derivatives. No result depends on the number of threads."""

import numpy as np

from ..._runtime.threads import team_for

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from .._design.costs cimport BAND, ELEMENT, THREAD_WORK
from .._design.lines cimport require


def softmax_terms(const double[:, ::1] scores not None, const int64_t[::1] classes not None,
                  const double[::1] sample_weight not None):
    """Each sample's weighted loss, and by class and sample its gradient, the diagonal of its
    Hessian, and its probabilities."""
    cdef int64_t i, band, top, n_classes = scores.shape[0], n_samples = scores.shape[1]
    cdef int n_threads = team_for(n_classes * n_samples * ELEMENT // THREAD_WORK)
    require(classes.shape[0] == sample_weight.shape[0] == n_samples > 0)
    for i in range(n_samples):
        require(0 <= classes[i] < n_classes)
    terms = np.empty(n_samples), *[np.empty((n_classes, n_samples)) for _ in range(3)]
    cdef double[::1] loss = terms[0]
    cdef double[:, ::1] residual = terms[1], curvature = terms[2], probability = terms[3]
    for band in prange((n_samples - 1) // BAND + 1, nogil=True, num_threads=n_threads):
        top = band * BAND
        evaluate_softmax(&scores[0, 0], &classes[0], &sample_weight[0], n_classes, n_samples, top,
                         min(<int64_t> BAND, n_samples - top), &loss[0], &probability[0, 0],
                         &residual[0, 0], &curvature[0, 0])
    return terms


def variances(const double[:, ::1] probability not None, const double[:, ::1] change not None):
    """For each sample, the variance over the classes of ``change``, under ``probability``."""
    cdef int64_t band, top, n_classes = change.shape[0], n_samples = change.shape[1]
    cdef int n_threads = team_for(n_classes * n_samples * ELEMENT // THREAD_WORK)
    require(probability.shape[0] == n_classes > 0 and probability.shape[1] == n_samples > 0)
    result = np.empty(n_samples)
    cdef double[::1] out = result
    for band in prange((n_samples - 1) // BAND + 1, nogil=True, num_threads=n_threads):
        top = band * BAND
        score_variances(&probability[0, 0], &change[0, 0], n_classes, n_samples, top,
                        min(<int64_t> BAND, n_samples - top), &out[0])
    return result
