"""How far a model is from optimal, from its gradient over all the variables."""

import numpy as np

from .accuracy import ROUNDING

from libc.math cimport INFINITY, fabs


cdef double LEAST_GAP = 10 * ROUNDING  # As a share of the objective.


cpdef double allowed_gap(double objective, double tol) noexcept nogil:
    """The duality gap that proves an error of at most ``tol`` times the optimum."""
    return max(tol / (1 + tol), LEAST_GAP) * objective


cpdef bint certify(double optimality, double gap, double objective, double tol) noexcept nogil:
    """The stopping rule of every driver. ``optimality`` is the paper's measure."""
    return optimality <= tol and gap <= allowed_gap(objective, tol)


def scan(*, const double[:, ::1] gradient, const double[:, ::1] coef, penalty, double strength,
         double near):
    """Find the variables that are non-zero, or whose gradient is ``near`` times their L1 penalty.

    ``penalty`` is by feature, and is multiplied by ``strength``. Returns the flat index of each
    variable found; its gradient over its penalty, which is infinity in the support; the size of the
    free set; and the 1-norm of the minimum-norm subgradient.
    """
    cdef int64_t k, j, count = 0, n_free = 0, width = coef.shape[1]
    cdef double value, slope, l1, total = 0
    cdef Penalty view = view_of(penalty, width)
    require(gradient.shape[0] == coef.shape[0] and gradient.shape[1] == width)
    found = np.empty(coef.shape[0] * width, dtype=np.int64), np.empty(coef.shape[0] * width)
    cdef int64_t[::1] labels = found[0]
    cdef double[::1] ratios = found[1]
    with nogil:
        for k in range(coef.shape[0]):
            for j in range(width):
                value, slope, l1 = coef[k, j], gradient[k, j], strength * view.l1[j]
                if value != 0:
                    slope += strength * view.l2[j] * value
                    ratios[count] = INFINITY
                    n_free += 1
                else:
                    if is_blocked(&view, j, 0, slope):
                        slope = 0
                    if not fabs(slope) >= near * l1:
                        continue
                    ratios[count] = fabs(slope) / l1 if l1 > 0 else INFINITY
                    n_free += fabs(slope) > l1
                total += violation(&view, j, strength, value, slope)
                labels[count] = k * width + j
                count += 1
    return found[0][:count].copy(), found[1][:count].copy(), n_free, total


def scaled_gap(*, penalty, const double[::1] coef, gradient, double loss, double odds):
    """The scale of a feasible dual point, and the gap there. See ``duality_gap`` in penalty.h."""
    cdef int64_t size = coef.shape[0]
    cdef Penalty view = view_of(penalty, size)
    cdef double scale, gap = duality_gap(&view, size, 1, entries_of(coef, size),
                                         entries_of(gradient, size), loss, odds, &scale)
    return scale, gap
