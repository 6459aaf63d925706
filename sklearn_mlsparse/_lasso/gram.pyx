"""The lasso on a small Gram matrix: ``min b'Gb / 2 - s'b + sum_i penalty_i |b_i|``.

Coordinate descent runs for as long as it is the cheaper way to finish. After that an active-set
method on a Cholesky factor takes over, and ends in finitely many steps however ill-conditioned
``G`` is. Both stop when no optimality condition is off by more than the tolerance. Only the
active-set method keeps ``b`` within bounds.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, log, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from .._include.blas cimport cholesky
from .._runtime.interrupts cimport is_interrupted, raise_if_interrupted
from .active_set cimport Face, FaceWalk, join_face, step_on_face


cdef extern from "gram.h" nogil:
    void subtract_product(
        Py_ssize_t, Py_ssize_t, const double*, const double*, double*, Py_ssize_t*
    )
    Py_ssize_t list_movable(Py_ssize_t, const double*, const double*, const double*, Py_ssize_t*)
    double descend(
        Py_ssize_t, Py_ssize_t, const double*, const double*, double*, double*, Py_ssize_t*,
        Py_ssize_t*, uint64_t,
    )
    double largest_violation(Py_ssize_t, const double*, const double*, const double*)

cdef enum:
    # The active-set method costs about FACTOR_PASSES + size / SIZE_PER_PASS passes of descent.
    FACTOR_PASSES = 12
    SIZE_PER_PASS = 6


cdef bint reset_lasso(Lasso* lasso, Py_ssize_t room) noexcept nogil:
    """Empty the problem, with room for ``room`` variables. False if memory ran out."""
    cdef Py_ssize_t stride = (room + 7) // 8 * 8 | 8  # An odd count of cache lines spreads rows.
    if stride > lasso.capacity:
        release_lasso(lasso)
        room = stride + stride // 4
        lasso.active = <Py_ssize_t*>calloc(room * (2 * room + 8) + 9, sizeof(double))
        if lasso.active == NULL:
            return False
        lasso.capacity = room
    lasso.size, lasso.stride, lasso.n_active = 0, stride, -1
    lasso.listed = lasso.active + lasso.capacity
    lasso.coef = <double*>((<size_t>(lasso.listed + lasso.capacity + 1) + 63) // 64 * 64)
    lasso.slope = lasso.coef + stride
    lasso.penalty = lasso.slope + stride
    lasso.sign = lasso.penalty + stride
    lasso.step = lasso.sign + stride
    lasso.moved = lasso.step + stride
    lasso.gram = lasso.moved + stride
    lasso.factor = lasso.gram + stride * stride
    memset(lasso.coef, 0, 6 * stride * sizeof(double))
    return True


cdef void release_lasso(Lasso* lasso) noexcept nogil:
    free(lasso.active)
    lasso.active, lasso.capacity = NULL, 0


cdef inline bint must_stop(Lasso* lasso) noexcept nogil:
    """Count one pass over the matrix, and look for Ctrl-C if the passes outweigh doing so."""
    lasso.work += lasso.size * lasso.size
    if lasso.work > 100_000:
        lasso.work = 0
        return is_interrupted(lasso.watch)
    return False


cdef void load_gram(Lasso* lasso, const double* matrix) noexcept nogil:
    """Copy ``G`` from a matrix without padding, which may lie in ``factor``."""
    cdef Py_ssize_t i, size = lasso.size
    for i in range(size):
        memcpy(lasso.gram + i * lasso.stride, matrix + i * size, size * sizeof(double))
        memset(lasso.gram + i * lasso.stride + size, 0, (lasso.stride - size) * sizeof(double))
    lasso.n_active = -1


cdef void subtract_step(Lasso* lasso, const double* step) noexcept nogil:
    """``slope -= G @ step``"""
    subtract_product(lasso.size, lasso.stride, lasso.gram, step, lasso.slope, lasso.listed)


cdef double lasso_violation(const Lasso* lasso) noexcept nogil:
    """The largest entry of the minimum-norm subgradient."""
    return largest_violation(lasso.size, lasso.penalty, lasso.coef, lasso.slope)


cdef Status solve_lasso(Lasso* lasso, double tolerance) noexcept nogil:
    """Solve from ``coef``. Variables may be added at zero between calls, and the factor is kept."""
    cdef Py_ssize_t done, count = 0, budget = FACTOR_PASSES + lasso.size // SIZE_PER_PASS
    cdef double change = 0, violation = INFINITY, earlier = 0
    if lasso.n_active < 0:
        for done in range(1, 2 * budget):
            if violation > change:  # The worst violator may not be listed.
                count = list_movable(
                    lasso.size, lasso.penalty, lasso.coef, lasso.slope, lasso.listed
                )
            change = descend(
                lasso.size, lasso.stride, lasso.gram, lasso.penalty, lasso.coef, lasso.slope,
                lasso.listed, &count, done,
            )
            if must_stop(lasso):
                return INTERRUPTED
            violation = lasso_violation(lasso)
            if violation <= tolerance:
                return OK
            if done % 4 == 0:
                if done > 4 and 4 * log(violation / tolerance) > budget * log(earlier / violation):
                    break
                earlier = violation
        if not factor_support(lasso):
            return NOT_POSITIVE_DEFINITE
    return solve_by_active_set(lasso, tolerance, 0)


cdef inline bint is_blocked(const Lasso* lasso, Py_ssize_t i, double direction) noexcept nogil:
    """Whether a bound keeps a variable from moving in this direction."""
    if lasso.lower == NULL:
        return False
    return lasso.coef[i] >= lasso.upper[i] if direction > 0 else lasso.coef[i] <= lasso.lower[i]


cdef bint factor_support(Lasso* lasso) noexcept nogil:
    """Factorise ``G`` on the face of ``coef``. False if it is not positive definite there."""
    cdef Py_ssize_t i, k
    cdef int count = 0
    cdef const double* row
    for i in range(lasso.size):
        lasso.sign[i] = 0
        if lasso.coef[i] != 0 and not (is_blocked(lasso, i, 1) or is_blocked(lasso, i, -1)):
            lasso.sign[i], lasso.active[count] = copysign(1, lasso.coef[i]), i
            count += 1
    for i in range(count):
        row = lasso.gram + lasso.active[i] * lasso.stride
        for k in range(i, count):
            lasso.factor[i * lasso.stride + k] = row[lasso.active[k]]
    lasso.n_active = count
    return cholesky(count, lasso.factor, lasso.stride)


cdef inline Face face_of(Lasso* lasso) noexcept nogil:
    return Face(size=lasso.n_active, stride=lasso.stride, variables=lasso.active,
                factor=lasso.factor, step=lasso.step)


cdef void minimise_on_face(Lasso* lasso) noexcept nogil:
    """Take Newton steps with fixed signs, dropping each variable that reaches zero or a bound."""
    cdef Face face = face_of(lasso)
    cdef FaceWalk walk = FaceWalk(
        slope=lasso.slope, l1=lasso.penalty, lower=lasso.lower, upper=lasso.upper, coef=lasso.coef,
        sign=lasso.sign, moved=lasso.moved, remaining=1,
    )
    memset(lasso.moved, 0, lasso.size * sizeof(double))
    while step_on_face(&face, &walk) and not must_stop(lasso):
        pass
    lasso.n_active = face.size
    subtract_step(lasso, lasso.moved)


cdef Py_ssize_t rank_violators(Lasso* lasso, double tolerance, double share) noexcept nogil:
    """List the variables off the face that should join it, and return how many there are.

    ``moved`` takes the urgency of each: the root of twice the gain from moving it alone.
    """
    cdef Py_ssize_t i, count = 0
    cdef double pull, excess, curvature
    for i in range(lasso.size):
        if lasso.sign[i] != 0:
            continue
        pull = lasso.slope[i]
        excess = fabs(pull) - lasso.penalty[i]
        if lasso.coef[i] != 0:
            pull -= copysign(lasso.penalty[i], lasso.coef[i])
            excess = fabs(pull)
        if excess > tolerance + share * lasso.penalty[i] and not is_blocked(lasso, i, pull):
            curvature = lasso.gram[i * lasso.stride + i]
            if curvature > 0:
                lasso.listed[count], lasso.moved[count] = i, excess / sqrt(curvature)
                count += 1
    return count


cdef Status solve_by_active_set(Lasso* lasso, double tolerance, double share) noexcept nogil:
    """Solve from ``coef`` and its factor, which is kept up to date for further calls.

    A variable may be left to violate by ``tolerance`` plus this ``share`` of its penalty.
    """
    cdef Py_ssize_t i, k, _, best, count, largest_face
    cdef double least
    cdef Face face
    for _ in range(2 * lasso.size + 20):  # Rounding could make it cycle.
        minimise_on_face(lasso)
        if lasso.watch.tripped or must_stop(lasso):
            return INTERRUPTED
        count, face, least = rank_violators(lasso, tolerance, share), face_of(lasso), 0
        if count == 0:
            break
        # Only the worst join, and few at a time: the rest often stop violating then.
        largest_face = face.size + 2 + face.size // 4
        while face.size < largest_face:
            best = 0
            for k in range(count):
                if lasso.moved[k] > lasso.moved[best]:
                    best = k
            if not lasso.moved[best] > least or must_stop(lasso):
                break
            i, least = lasso.listed[best], max(least, lasso.moved[best] / 10)
            if not join_face(&face, i, lasso.gram + i * lasso.stride):
                return NOT_POSITIVE_DEFINITE
            lasso.sign[i] = copysign(1, lasso.coef[i] if lasso.coef[i] != 0 else lasso.slope[i])
            lasso.n_active, lasso.moved[best] = face.size, 0
    return OK


def gram_lasso(
    const double[:, ::1] gram, const double[::1] slope, const double[::1] penalty,
    const double[::1] start, double tolerance, const double[::1] lower=None,
    const double[::1] upper=None,
):
    """The solution and the objective's decrease, or None if ``gram`` is not positive definite.

    ``slope`` is the negative gradient of the smooth part at ``start``. With an infinite
    ``tolerance``, only the variables that start off zero and off their bounds move.
    """
    cdef Py_ssize_t i, size = gram.shape[0]
    cdef double[::1] solution = np.empty(size)
    cdef double step, gain = 0
    cdef Status status = NOT_POSITIVE_DEFINITE
    cdef Watch watch = Watch(0, False)
    cdef Lasso lasso
    if size == 0:
        return solution.base, gain
    memset(&lasso, 0, sizeof(Lasso))
    if not reset_lasso(&lasso, size):
        raise MemoryError("Out of memory for a Gram matrix.")
    lasso.size, lasso.watch = size, &watch
    if lower is not None:
        lasso.lower, lasso.upper = &lower[0], &upper[0]
    with nogil:
        load_gram(&lasso, &gram[0, 0])
        for i in range(size):
            lasso.coef[i], lasso.slope[i], lasso.penalty[i] = start[i], slope[i], penalty[i]
        if factor_support(&lasso):
            status = solve_by_active_set(&lasso, tolerance, 0)
        for i in range(size):
            solution[i], step = lasso.coef[i], lasso.coef[i] - start[i]
            if step != 0:
                gain += step * (slope[i] + lasso.slope[i]) / 2
                gain -= penalty[i] * (fabs(solution[i]) - fabs(start[i]))
        release_lasso(&lasso)
    raise_if_interrupted(&watch)
    return (solution.base, gain) if status == OK else None
