"""The Newton subproblem on a Hessian matrix, exactly, with a Cholesky factor that is kept."""

import numpy as np

from ..._runtime.threads import check_interrupt

from libc.math cimport copysign, sqrt
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dpotrf

from ..._include.active_set cimport FaceWalk, join_face, step_on_face
from .._design.costs cimport PAUSE_WORK
from .._problem.optimality cimport is_on_face, view_of, violation


cdef extern from "lasso.h" nogil:
    void subtract_rows(Py_ssize_t size, const double *matrix, const double *step, double *slope)
    double row_product(Py_ssize_t size, const double *row, const double *step)


cdef class GramLasso:
    """Minimises ``-slope'd + d'Hd / 2 + strength * l1'|coef + d|`` within the bounds.

    The caller writes ``matrix``, which is ``H``, and factorises it on the face of ``coef``. Any
    number of solves may follow, each with a ``slope`` and a strength of its own. They update
    ``coef`` and ``slope``, and the factor as variables join or leave the face.
    """

    def __init__(self, penalty, int64_t size):
        self.size, self.arrays, self.penalty = size, penalty, view_of(penalty, size)
        self.matrix, self.factor = np.empty((size, size)), np.empty((size, size | 1))
        vectors = np.zeros((7, size))
        self.coef, self.slope, self.sign, self.moved, self.step, self.urgency, self.l1 = vectors
        self.variables = np.empty(size, dtype=np.intp)
        self.face = Face(size=0, stride=self.factor.shape[1], variables=&self.variables[0],
                         factor=&self.factor[0, 0], step=&self.step[0])

    cdef bint factorise(self) noexcept nogil:
        """Returns False if the matrix is not positive definite on the face."""
        cdef int64_t v, a, b
        cdef int info = 0, count = 0, stride = <int> self.face.stride
        for v in range(self.size):
            self.sign[v] = 0
            if is_on_face(&self.penalty, v, self.coef[v]):
                self.sign[v], self.variables[count] = copysign(1, self.coef[v]), v
                count += 1
        for a in range(count):
            for b in range(a, count):
                self.factor[a, b] = self.matrix[self.variables[a], self.variables[b]]
        if count:
            dpotrf("L", &count, self.face.factor, &stride, &info)  # Column-major L is row-major U.
        self.face.size = count
        return info == 0

    cdef void subtract_product(self, const double *step) noexcept nogil:
        """``slope -= matrix @ step``"""
        subtract_rows(self.size, &self.matrix[0, 0], step, &self.slope[0])

    cdef void update_slopes(self) noexcept nogil:
        """Bring ``slope`` up to date after a walk on the face, by reading the fewer rows."""
        cdef int64_t v
        if 2 * self.face.size < self.size:
            self.subtract_product(&self.moved[0])
            return
        for v in range(self.size):
            if self.sign[v] == 0:
                self.slope[v] -= row_product(self.size, &self.matrix[v, 0], &self.moved[0])
            else:  # The walk has ended at the minimiser.
                self.slope[v] = self.sign[v] * self.l1[v]

    cdef int solve(self, double strength, double tolerance) except -1 nogil:
        """End when no violation is over ``tolerance`` times its variable's L1 penalty.

        Returns 0 if the matrix turns out not to be positive definite.
        """
        cdef int64_t v, _, largest_face
        cdef double least, excess
        cdef FaceWalk walk = FaceWalk(
            slope=&self.slope[0], l1=&self.l1[0], lower=self.penalty.lower,
            upper=self.penalty.upper, coef=&self.coef[0], sign=&self.sign[0],
            moved=&self.moved[0], remaining=1, gain=0,
        )
        for v in range(self.size):
            self.l1[v] = strength * self.penalty.l1[v]
        for _ in range(2 * self.size + 20):  # Rounding could make it cycle.
            memset(walk.moved, 0, self.size * sizeof(double))
            walk.remaining = 1
            while step_on_face(&self.face, &walk):
                self.spend(self.face.size * self.face.size)
            self.update_slopes()
            self.spend(self.size * self.face.size)

            for v in range(self.size):
                self.urgency[v] = 0
                if self.sign[v] == 0 and self.matrix[v, v] > 0:
                    excess = violation(&self.penalty, v, strength, self.coef[v], -self.slope[v])
                    if excess > tolerance * self.l1[v]:
                        self.urgency[v] = excess / sqrt(self.matrix[v, v])
            v = self.most_urgent()
            if self.urgency[v] == 0:
                break
            # Only the worst join, and few at a time: the rest often stop violating then.
            least, largest_face = self.urgency[v] / 10, self.face.size + 2 + self.face.size // 4
            while self.urgency[v] > least and self.face.size < largest_face:
                if not join_face(&self.face, v, &self.matrix[v, 0]):
                    return 0
                self.sign[v] = copysign(1, self.coef[v] if self.coef[v] != 0 else self.slope[v])
                self.urgency[v] = 0
                self.spend(self.face.size * self.face.size)
                v = self.most_urgent()
        return 1

    cdef int64_t most_urgent(self) noexcept nogil:
        cdef int64_t v, best = 0
        cdef double most = 0
        for v in range(self.size):
            if self.urgency[v] > most:
                best, most = v, self.urgency[v]
        return best

    cdef int spend(self, int64_t work) except -1 nogil:
        """Count entries that were read, and look for Ctrl-C once they are many."""
        self.work += work
        if self.work > PAUSE_WORK:
            self.work = 0
            with gil:
                check_interrupt()
        return 0
