"""The shrinkage step under a block-diagonal metric: a small lasso for each class, side by side."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from .._design.costs cimport LINE
from .._design.lines cimport require
from .._problem.optimality cimport Penalty, view_of


cdef extern from "blocks.h" nogil:
    void descend_block(const float *, int64_t, int64_t, const double *, const double *,
                       const Penalty *, int, double *, float *, int64_t *)


def shrink_in_blocks(*, const float[::1] matrices not None, const int64_t[::1] bounds not None,
                     const double[::1] scale not None, coef, const double[::1] slope not None,
                     penalty, int n_sweeps, int n_threads):
    """``coef + d``, after sweeps of descent on ``slope'd + d'Md / 2 + l1'|coef + d|`` in bounds.

    Block ``k`` of ``M`` is on variables ``bounds[k]:bounds[k + 1]``. It is a matrix with a unit
    diagonal, whose rows and columns are multiplied by ``scale``. ``matrices`` holds them one after
    another. The result does not depend on ``n_threads``.
    """
    cdef int64_t block, size = slope.shape[0], n_blocks = bounds.shape[0] - 1
    sizes = np.diff(bounds)
    cdef int64_t[::1] starts = np.append(0, np.cumsum(sizes**2))
    result = np.array(coef, dtype=np.float64)
    cdef double[::1] target = result
    cdef float[::1] image = np.empty(size + LINE * n_blocks, dtype=np.float32)
    cdef int64_t[::1] order = np.empty(size + 1, dtype=np.int64)
    cdef Penalty terms = view_of(penalty, size)
    require(bounds[0] == 0 and bounds[n_blocks] == size == len(scale) == len(target) > 0)
    require(sizes.min() >= 0 and starts[n_blocks] == matrices.shape[0])
    for block in prange(n_blocks, nogil=True, num_threads=n_threads, schedule="dynamic"):
        # A cache line between two blocks' images keeps their threads from slowing each other.
        descend_block(&matrices[0] + starts[block], bounds[block],
                      bounds[block + 1] - bounds[block], &scale[0], &slope[0], &terms, n_sweeps,
                      &target[0], &image[bounds[block] + LINE * block],
                      &order[bounds[block]])
    return result
