"""The lasso on a small Gram matrix: ``min b'Gb / 2 - s'b + sum_i penalty_i |b_i|``.

Coordinate descent runs for as long as it is the cheaper way to finish. After that an active-set
method on a Cholesky factor takes over, and ends in finitely many steps however ill-conditioned
``G`` is. Both stop when no optimality condition is off by more than the tolerance.
"""

import numpy as np

from ..._runtime.threads import check_interrupt

from cpython.ref cimport PyObject, Py_XDECREF
from cython.parallel cimport threadid
from libc.math cimport INFINITY, copysign, fabs, log
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dpotrf

from ..._include.active_set cimport Face, FaceWalk, join_face, step_on_face


cdef extern from "lasso.h" nogil:
    void subtract_product(
        Py_ssize_t, Py_ssize_t, const double*, const double*, double*, Py_ssize_t*
    )
    Py_ssize_t list_movable(Py_ssize_t, const double*, const double*, const double*, Py_ssize_t*)
    double descend(
        Py_ssize_t, Py_ssize_t, const double*, const double*, double*, double*, Py_ssize_t*,
        Py_ssize_t*, uint64_t,
    )
    double largest_violation(Py_ssize_t, const double*, const double*, const double*)

cdef extern from "Python.h":
    # Declared without `except`, so that an error stays pending until the threads have ended.
    PyObject* call_and_defer "PyObject_CallNoArgs"(PyObject*)

cdef object interrupt_check = check_interrupt

cdef enum:
    WORK_BETWEEN_SIGNALS = 1 << 28
    # The active-set method costs about FACTOR_PASSES + size / SIZE_PER_PASS passes of descent.
    FACTOR_PASSES = 12
    SIZE_PER_PASS = 6
    # Exact solves that may follow one another with no new variable; they only undo rounding.
    MAX_REFINEMENTS = 2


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


cdef bint is_interrupted(Lasso* lasso) noexcept nogil:
    """Count one pass over the matrix. A lasso of thousands of variables takes seconds."""
    cdef PyObject* result
    lasso.work += lasso.size * lasso.size
    if lasso.work < WORK_BETWEEN_SIGNALS or lasso.interrupted == NULL:
        return False
    if threadid() == 0 and not lasso.interrupted[0]:
        with gil:
            result = call_and_defer(<PyObject*>interrupt_check)
            lasso.interrupted[0] = result == NULL
            Py_XDECREF(result)
    if not lasso.interrupted[0]:
        lasso.work = 0
    return lasso.work > 0


cdef void start_slope(Lasso* lasso) noexcept nogil:
    """Turn ``slope`` from ``s`` into ``s - G b``."""
    subtract_product(lasso.size, lasso.stride, lasso.gram, lasso.coef, lasso.slope, lasso.listed)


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
            if is_interrupted(lasso):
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
    return solve_by_active_set(lasso, tolerance)


cdef bint factor_support(Lasso* lasso) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef int count = 0, stride = <int>lasso.stride, info = 0
    cdef const double* row
    for i in range(lasso.size):
        lasso.sign[i] = 0 if lasso.coef[i] == 0 else copysign(1, lasso.coef[i])
        if lasso.coef[i] != 0:
            lasso.active[count] = i
            count += 1
    for i in range(count):
        row = lasso.gram + lasso.active[i] * lasso.stride
        for k in range(i, count):
            lasso.factor[i * lasso.stride + k] = row[lasso.active[k]]
    if count:
        dpotrf("L", &count, lasso.factor, &stride, &info)  # Column-major L is row-major U.
    lasso.n_active = count
    return info == 0


cdef inline Face face_of(Lasso* lasso) noexcept nogil:
    return Face(size=lasso.n_active, stride=lasso.stride, variables=lasso.active,
                factor=lasso.factor, step=lasso.step)


cdef bint activate(Lasso* lasso, Py_ssize_t variable) noexcept nogil:
    """Append a variable to the factor. False if its pivot is not positive."""
    cdef Face face = face_of(lasso)
    if not join_face(&face, variable, lasso.gram + variable * lasso.stride):
        return False
    lasso.sign[variable] = copysign(1, lasso.slope[variable])
    lasso.n_active = face.size
    return True


cdef void minimise_on_face(Lasso* lasso) noexcept nogil:
    """Take Newton steps with the signs fixed, dropping each variable that reaches zero."""
    cdef Face face = face_of(lasso)
    cdef FaceWalk walk = FaceWalk(
        slope=lasso.slope, l1=lasso.penalty, lower=NULL, upper=NULL, coef=lasso.coef,
        sign=lasso.sign, moved=lasso.moved, remaining=1, gain=0,
    )
    memset(lasso.moved, 0, lasso.size * sizeof(double))
    while step_on_face(&face, &walk) and not is_interrupted(lasso):
        pass
    lasso.n_active = face.size
    subtract_product(lasso.size, lasso.stride, lasso.gram, lasso.moved, lasso.slope, lasso.listed)


cdef Status solve_by_active_set(Lasso* lasso, double tolerance) noexcept nogil:
    cdef Py_ssize_t i, _, refinements = 0
    cdef double worst
    for _ in range(2 * lasso.size + 20):  # Rounding could make it cycle.
        minimise_on_face(lasso)
        if is_interrupted(lasso):
            return INTERRUPTED
        worst = lasso_violation(lasso)
        refinements += 1
        if worst <= tolerance or refinements > MAX_REFINEMENTS + 1:
            break
        for i in range(lasso.size):
            # Mild violators often stop violating once the worst are in.
            if lasso.sign[i] == 0 and (
                fabs(lasso.slope[i]) - lasso.penalty[i] > max(tolerance, 0.25 * worst)
            ):
                if not activate(lasso, i):
                    return NOT_POSITIVE_DEFINITE
                if is_interrupted(lasso):
                    return INTERRUPTED
                refinements = 0
    return OK


def gram_lasso(
    const double[:, ::1] gram,
    const double[::1] slope,
    const double[::1] penalty,
    const double[::1] start,
    double tolerance,
):
    """The solution, or None if ``gram`` is not positive definite.

    ``slope`` is the negative gradient of the smooth part at ``start``.
    """
    cdef Py_ssize_t i, k, size = gram.shape[0]
    cdef double[::1] solution = np.empty(size)
    cdef Status status
    cdef Lasso lasso
    cdef int interrupted = 0
    memset(&lasso, 0, sizeof(Lasso))
    lasso.interrupted = &interrupted
    if not reset_lasso(&lasso, size):
        raise MemoryError("Out of memory for a Gram matrix.")
    with nogil:
        lasso.size = size
        for i in range(size):
            lasso.coef[i], lasso.slope[i], lasso.penalty[i] = start[i], slope[i], penalty[i]
            for k in range(size):
                lasso.gram[i * lasso.stride + k] = gram[i, k]
        status = solve_lasso(&lasso, tolerance)
        for i in range(size):
            solution[i] = lasso.coef[i]
        release_lasso(&lasso)
    if interrupted:
        raise_pending()
    return solution.base if status == OK else None
