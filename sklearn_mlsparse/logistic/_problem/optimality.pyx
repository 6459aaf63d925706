"""How far a model is from optimal, from its gradient over all the variables."""

from libc.math cimport INFINITY, fabs


def scan(*, const double[:, ::1] gradient, const double[:, ::1] coef, penalty, double strength,
         double near, int64_t[::1] labels, double[::1] ratios):
    """Find the variables that are non-zero, or whose gradient is ``near`` times their L1 penalty.

    ``penalty`` is by feature, and is multiplied by ``strength``. Writes the flat index of each
    variable found to ``labels``, and its gradient over its penalty to ``ratios``: infinity in the
    support. Returns their count, the size of the free set, and the 1-norm of the minimum-norm
    subgradient.
    """
    cdef int64_t k, j, count = 0, n_free = 0, width = coef.shape[1]
    cdef double value, slope, l1, total = 0
    cdef Penalty view = view_of(penalty, width)
    require(gradient.shape[0] == coef.shape[0] and gradient.shape[1] == width)
    require(len(labels) == len(ratios) >= coef.shape[0] * width)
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
    return count, n_free, total
