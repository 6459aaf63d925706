"""Proximal Newton steps along a run of penalties, with a Hessian that is kept while it serves.

The gradient is always exact, so an old Hessian costs steps and not accuracy. The first step at each
penalty is corrected by what that Hessian got wrong between the last two solutions.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from ..._lasso.gram cimport (
    OK, Lasso, factor_support, load_gram, release_lasso, reset_lasso, solve_by_active_set,
    subtract_step,
)
from ..._runtime.interrupts cimport Watch, is_interrupted, raise_if_interrupted
from .._design.lines cimport require
from .._problem.optimality cimport (
    Penalty,
    allowed_gap,
    certify,
    clip_to_bounds,
    duality_gap,
    penalty_value,
    view_of,
    violation,
)
from .working_set cimport WorkingSet


cdef struct Figures:
    double objective, violation, gap


cdef Figures assess(const Penalty *penalty, int64_t size, double strength, const double *coef,
                    const double *gradient, double loss, double odds) noexcept nogil:
    cdef int64_t v
    cdef double scale
    cdef Figures figures = Figures(
        objective=loss + strength * penalty_value(penalty, size, coef), violation=0,
        gap=duality_gap(penalty, size, strength, coef, gradient, loss, odds, &scale),
    )
    for v in range(size):
        figures.violation += violation(penalty, v, strength, coef[v],
                                       gradient[v] + strength * penalty.l2[v] * coef[v])
    return figures


def certify_run(*, penalty, const double[::1] strengths, const double[::1] references, double tol,
                const double[:, ::1] coefs, const double[:, ::1] gradients,
                const double[::1] losses, const double[::1] odds):
    """The paper's measure and the error's bound of each model, up to the first that fails.

    ``references`` are those of the measure. The unpenalised variables must be at their optimum.
    """
    cdef int64_t at, count = coefs.shape[0], size = coefs.shape[1]
    cdef Penalty view = view_of(penalty, size)
    cdef Figures now
    require(len(gradients) == count and gradients.shape[1] == size)
    require(min(len(strengths), len(references), len(losses), len(odds)) >= count)
    passed = []
    for at in range(count):
        now = assess(&view, size, strengths[at], &coefs[at, 0], &gradients[at, 0], losses[at],
                     odds[at])
        if not certify(now.violation / references[at], now.gap, now.objective, tol):
            break
        passed.append((now.violation / references[at], now.gap + allowed_gap(now.objective, 0)))
    return passed


cdef class NewtonLoop:
    """Starts at ``coef``, which it overwrites as it goes.

    A model is done when it meets ``tol``. The Hessian is formed anew once the steps that its age
    has added come to ``hessian_cost``. Those are the steps beyond what the first whole penalty took
    with it. It draws at most ``rows_per_variable`` rows for each variable, until a step fails.
    """

    cdef WorkingSet data
    cdef Lasso lasso
    cdef Watch watch
    cdef Penalty penalty
    cdef object arrays
    cdef int64_t size, n_lasso, max_steps, usual_steps, n_hessians
    cdef double tol, hessian_cost, rows_per_variable, rounding
    cdef double[::1] coef, gradient, trial, change, last_coef, last_gradient
    cdef double[::1] coef_trend, gradient_trend
    cdef double odds, extra_steps
    cdef bint is_fresh

    def __init__(self, *, WorkingSet data not None, penalty, double[::1] coef, double tol,
                 int64_t max_steps, double hessian_cost, double rows_per_variable,
                 double rounding):
        self.data, self.coef, self.size = data, coef, data.size
        self.n_lasso = data.size - data.eliminates_intercept
        require(coef.shape[0] == self.size)
        self.arrays, self.penalty = penalty, view_of(penalty, self.size)
        if not reset_lasso(&self.lasso, self.n_lasso):
            raise MemoryError("Out of memory for a Hessian matrix.")
        self.lasso.size, self.lasso.watch = self.n_lasso, &self.watch
        self.lasso.lower, self.lasso.upper = self.penalty.lower, self.penalty.upper
        if self.n_lasso:
            memcpy(self.lasso.coef, &coef[0], self.n_lasso * sizeof(double))
        self.tol, self.max_steps, self.rounding = tol, max_steps, rounding
        self.hessian_cost, self.rows_per_variable = hessian_cost, rows_per_variable
        (self.gradient, self.trial, self.change, self.last_coef, self.last_gradient,
         self.coef_trend, self.gradient_trend) = np.zeros((7, self.size))

    def run(self, *, const double[::1] strengths, const double[::1] references,
            const double[::1] step_ratios, double[:, ::1] coefs, double[:, ::1] residuals,
            double[::1] losses, double[::1] odds, int64_t[::1] n_steps):
        """Solve at each strength in turn, and fill in a row of each result. Returns their count.

        ``references`` are those of the paper's measure. ``step_ratios`` are the ratios of each step
        in the penalty to the last, by which the warm start is extrapolated, or 0 where it is not.
        It ends before a penalty that it cannot solve.
        """
        cdef int64_t steps, n_hessians, at = 0, count = strengths.shape[0]
        cdef int64_t n_scores = self.data.samples.n_outputs * self.data.n_samples
        require(len(references) == len(coefs) == len(residuals) == count)
        require(len(losses) == len(odds) == len(n_steps) == len(step_ratios) == count)
        require(coefs.shape[1] == self.size and residuals.shape[1] == n_scores)
        with nogil:
            self.evaluate(&self.coef[0])
            self.odds = self.data.odds()
            self.remember_solution()
            if not self.renew_hessian(strengths[0]):
                count = 0
            while at < count:
                n_hessians = self.n_hessians
                steps = self.solve(strengths[at], references[at], step_ratios[at])
                if self.usual_steps == 0 and self.n_hessians == n_hessians and step_ratios[at] != 0:
                    self.usual_steps = steps
                if steps > self.max_steps:
                    break
                self.remember_solution()
                memcpy(&coefs[at, 0], &self.coef[0], self.size * sizeof(double))
                memcpy(&residuals[at, 0], self.data.samples.residual, n_scores * sizeof(double))
                losses[at], odds[at], n_steps[at] = self.data.loss, self.odds, steps
                at += 1
        return at

    cdef int64_t solve(self, double strength, double reference, double ahead) except -1 nogil:
        """Solve at one penalty. Returns the steps taken, or more than the most if it failed."""
        cdef int64_t steps = 0, failed = self.max_steps + 1
        cdef bint is_dual_feasible = False, is_exact = False
        cdef Figures now, before = Figures(INFINITY, INFINITY, INFINITY)
        while True:
            now = assess(&self.penalty, self.size, strength, &self.coef[0], &self.gradient[0],
                         self.data.loss, self.odds)
            if certify(now.violation / reference, now.gap, now.objective, self.tol):
                if is_dual_feasible:
                    return steps
                if not self.fit_unpenalised():
                    return failed
                is_dual_feasible = True
                continue
            if steps == self.max_steps:
                return failed
            if not (now.objective < (1 - self.rounding) * before.objective
                    or now.violation < before.violation / 2):
                if is_exact:  # Rounding has won.
                    return failed
                self.distrust_hessian()
            self.extra_steps += steps >= max(self.usual_steps, 2)
            if self.extra_steps >= self.hessian_cost and not self.renew_hessian(strength):
                return failed
            is_exact = self.is_fresh and self.rows_per_variable == INFINITY and ahead == 0
            if not self.minimise_model(strength, ahead):
                if is_exact:
                    return failed
                self.distrust_hessian()
            else:
                self.search_line(strength, now.objective, ahead != 0)
            steps, ahead, before, is_dual_feasible = steps + 1, 0, now, False

    def __dealloc__(self):
        release_lasso(&self.lasso)

    cdef int minimise_model(self, double strength, double ahead) except -1 nogil:
        """Put the Newton step in ``change``. Returns 0 if the Hessian is not positive definite.

        The model's gradient gets ``ahead`` times the Hessian's error between the last two models.
        """
        cdef int64_t v, last = self.size - 1
        cdef double ridge
        for v in range(self.n_lasso):
            ridge = strength * self.penalty.l2[v] * (self.coef[v] + ahead * self.coef_trend[v])
            self.lasso.slope[v] = -(self.gradient[v] + ahead * self.gradient_trend[v] + ridge)
            self.change[v] = self.lasso.coef[v] - self.coef[v] - ahead * self.coef_trend[v]
            self.lasso.penalty[v] = strength * self.penalty.l1[v]
        subtract_step(&self.lasso, &self.change[0])
        if solve_by_active_set(&self.lasso, 0, allowed_gap(1, self.tol) / 10) != OK:
            return raise_if_interrupted(&self.watch)
        for v in range(self.n_lasso):
            self.change[v] = self.lasso.coef[v] - self.coef[v]
        if self.data.eliminates_intercept:
            self.change[last] = (ahead * self.coef_trend[last]
                                 - self.data.gradient[last] / self.data.total_curvature)
            for v in range(last):
                self.change[last] -= self.data.means[v] * (self.change[v]
                                                           - ahead * self.coef_trend[v])
        return 1

    cdef int search_line(self, double strength, double before, bint is_guess) except -1 nogil:
        """Halve ``change`` until the objective falls. A guess need not point downhill, so one that
        fails is dropped."""
        cdef int64_t v
        cdef double objective, length = 1
        while True:
            for v in range(self.size):
                self.trial[v] = self.coef[v] + length * self.change[v] if length else self.coef[v]
                if length == 1 and v < self.n_lasso:
                    self.trial[v] = self.lasso.coef[v]  # Exactly zero, or exactly at a bound.
                self.trial[v] = clip_to_bounds(&self.penalty, v, self.trial[v])
            self.evaluate(&self.trial[0])
            objective = self.data.loss + strength * penalty_value(&self.penalty, self.size,
                                                                  &self.trial[0])
            if objective <= before * (1 + self.rounding) or length == 0:
                break
            length = 0 if is_guess or length < 1e-6 else length / 2
        memcpy(&self.coef[0], &self.trial[0], self.size * sizeof(double))
        if length < 1 and not is_guess:
            self.distrust_hessian()
        return 0

    cdef int evaluate(self, const double *coef) except -1 nogil:
        cdef const double *residual = self.data.samples.residual
        self.data.loss = self.data.one_pass(coef, residual, &self.data.gradient[0])
        self.is_fresh = False
        self.centre_gradient()
        is_interrupted(&self.watch)
        return raise_if_interrupted(&self.watch)

    cdef void centre_gradient(self) noexcept nogil:
        """Set ``gradient`` to what it would be with the best free intercept, to first order."""
        cdef int64_t v
        cdef double excess = self.data.gradient[self.n_lasso] if self.n_lasso < self.size else 0
        for v in range(self.n_lasso):
            self.gradient[v] = self.data.gradient[v] - self.data.means[v] * excess

    cdef bint fit_unpenalised(self) noexcept nogil:
        if not self.data.fit_unpenalised(&self.coef[0]):
            return False
        self.odds = self.data.odds()
        if self.data.n_unpenalised > self.data.eliminates_intercept:
            self.data.one_pass(NULL, self.data.samples.residual, &self.data.gradient[0])
            self.centre_gradient()
        elif self.data.eliminates_intercept:  # The centred gradient has foreseen this move.
            memcpy(&self.data.gradient[0], &self.gradient[0], self.size * sizeof(double))
        return True

    cdef void distrust_hessian(self) noexcept nogil:
        """Have the next step form one from all the rows."""
        self.extra_steps = self.rows_per_variable = INFINITY

    cdef int renew_hessian(self, double strength) except -1 nogil:
        """Returns 0 if even all the rows give one that is not positive definite."""
        cdef int64_t v
        cdef double *diagonal
        while True:
            self.data.form_hessian(self.lasso.factor, self.rows_per_variable)
            load_gram(&self.lasso, self.lasso.factor)
            self.n_hessians += 1
            for v in range(self.n_lasso):  # The damping covers copied columns.
                diagonal = self.lasso.gram + v * (self.lasso.stride + 1)
                diagonal[0] += 1e-11 * diagonal[0] + strength * self.penalty.l2[v]
                self.lasso.coef[v] = self.coef[v]
            if factor_support(&self.lasso):
                break
            if self.rows_per_variable == INFINITY:
                return 0
            self.distrust_hessian()
        self.centre_gradient()
        self.is_fresh, self.extra_steps, self.usual_steps = True, 0, 0
        return 1

    cdef void remember_solution(self) noexcept nogil:
        cdef int64_t v
        for v in range(self.size):
            self.coef_trend[v], self.last_coef[v] = self.coef[v] - self.last_coef[v], self.coef[v]
            self.gradient_trend[v] = self.gradient[v] - self.last_gradient[v]
            self.last_gradient[v] = self.gradient[v]
