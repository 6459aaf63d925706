"""The finest level: the gradient over all variables, the free set, and the stopping rule."""

from typing import Literal

import numpy as np

from ..._reporting.history import History
from ...multilevel import FreeSet
from .._newton.step import Accuracy, Step
from .._problem.accuracy import ROUNDING
from .._problem.iterate import Iterate, Restriction
from .._problem.optimality import scan
from .._problem.penalty import NEAR
from .certificate import Certificate
from .choice import Relaxations
from .options import MARGIN, Options
from .stopping import (
    allowed_share,
    has_no_optimum,
    references,
    runs_away,
    separates,
    without_rounding,
)

Status = Literal["running", "converged", "stalled", "unbounded", "stopped"]


class FinestLevel:
    """Judges an iterate through one solve, and keeps that solve's record.

    The last scan leaves ``n_free``, the ``violation`` of optimality, and the ``candidates``: the
    free set and its near misses, ranked by gradient over penalty. ``moved`` tells whether a
    relaxation has come after the last check.
    """

    def __init__(self, iterate: Iterate, relaxations: Relaxations, options: Options) -> None:
        """Start a solve. If the null model is optimal, move there and end it."""
        self.iterate, self._relaxations, self._options = iterate, relaxations, options
        self._certificate = Certificate(iterate)
        self.status: Status = "running"
        self.history, self.n_iter = History(), 0
        self._near = NEAR
        self.optimality, self.last_gain, self.moved = np.inf, np.inf, False
        self._least_violation, self._least_objective, self._stuck = np.inf, np.inf, False
        self._expected_gain = np.inf  # Of the next Newton step.

        self.reference = float(references(iterate.problem, np.array([iterate.strength]))[0])
        if self.reference == 0:
            iterate.reset()
            self._certificate.plain_gap()
            self.status, self.optimality = "converged", 0.0
            self.history.record(0, len(iterate.support), 0, iterate.objective(), 0.0)

    def scan(self) -> None:
        """Take the gradient over all variables, and find the candidates from it."""
        iterate = self.iterate
        labels, ratios, self.n_free, self.violation = scan(
            gradient=iterate.gradient(),
            coef=iterate.coef,
            penalty=iterate.problem.penalty,
            strength=iterate.strength,
            near=self._near,
        )
        self.candidates = FreeSet(labels, ratios == np.inf, ratios)

    def record(self, level: int, problem: Restriction, gain: float) -> None:
        """Note a relaxation on any level."""
        self.last_gain, self.moved = gain, True
        iterate = self.iterate
        self.history.record(
            level, len(problem.variable_set), iterate.n_nonzero(), iterate.objective()
        )

    def count_an_iteration(self) -> None:
        """Begin the next iteration."""
        self.n_iter += 1
        self.history.cycle = self.n_iter

    def check(self, list_all: bool = False) -> None:
        """Apply the stopping rule, which sets ``status``.

        The paper's measure must be at most ``tol``, and the duality gap at most ``tol`` times the
        optimum. With ``list_all``, every variable becomes a candidate.
        """
        self._near = 0 if list_all else NEAR
        self._measure()
        if (
            self._measure_is_met()
            and self._certificate.plain_gap(self._free_labels()) <= self._allowed()
        ):
            self.status = "converged"
        elif self._stuck or self._a_step_may_prove():
            self.status = self._check_by_newton_step()

    def _a_step_may_prove(self) -> bool:
        """Whether one more Newton step, with its dual point, is the cheapest way to the end."""
        if self._may_step() and self._relaxations.solves_levels():
            # If only new variables are missing, the next level takes them in for less.
            return self._measure_is_met() and self.n_free <= len(self.iterate.support)
        foreseen = self._relaxations.checks_early and self._accuracy().may_prove(
            self._expected_gain
        )
        return foreseen or self._measure_is_met()

    def _check_by_newton_step(self) -> Status:
        """Find an accurate step on the free set, take it, and try the dual point that it gives."""
        iterate, certificate, accuracy = self.iterate, self._certificate, self._accuracy()
        step = self._relaxations.newton.find_step(self._reachable_problem(), accuracy)
        # Only a gap can overrule a model whose curvature is vanishing. It cannot show that there is
        # an optimum at all, or that rounding is what holds a fit back.
        if (self._stuck or certificate.has_unpenalised_features()) and runs_away(iterate, step):
            return "unbounded" if has_no_optimum(iterate, step) else self._go_on_with(step)
        is_last = accuracy.may_prove(step.gain)
        if not (is_last or self._stuck):
            return self._go_on_with(step)

        residual = certificate.corrected_residual(step)
        # A warm start that passes is returned as it came.
        may_stay = is_last and self._measure_is_met() and not (self.n_iter and self._may_step())
        if may_stay and certificate.gap_at(residual) <= self._allowed():
            return "converged"
        if not self._may_step():
            return "running"
        self._go_on_with(step)
        gap, exhausted = self._measure_again(certificate.gap_at(residual))
        if is_last and self._measure_is_met() and gap <= self._allowed():
            return "converged"
        return "stalled" if exhausted else "running"

    def _measure_again(self, gap: float) -> tuple[float, bool]:
        """Measure after a check's step. Returns the gap to judge by, and whether the fit is still
        stuck, so that even an exact Newton step has not helped."""
        was_stuck = self._stuck
        self._measure()
        if not (was_stuck and self._stuck):
            return gap, False
        # Rounding in the gradient can be more than the gap tolerates, at any iterate.
        _, coef, gradient, penalty = without_rounding(self.iterate, self._free_problem())
        return min(gap, penalty.gap(coef, gradient, self.iterate.point.value)), True

    def _may_step(self) -> bool:
        return self.n_iter < self._options.max_iter

    def _accuracy(self) -> Accuracy:
        return Accuracy(gap=MARGIN * self._allowed(), is_dear=self._relaxations.may_use_products)

    def _measure_is_met(self) -> bool:
        return self.optimality <= self._options.tol

    def _allowed(self) -> float:
        return allowed_share(self._options.tol) * self.iterate.objective()

    def conclude(self, stopped: bool) -> tuple[Status, float]:
        """How the solve ended, given whether a callback ``stopped`` it, and the error's bound."""
        status = self.status
        if status == "running" and stopped:
            status = "stopped"
        elif status == "running":
            free = self._free_problem()
            status = "unbounded" if separates(self.iterate, free, free.coef) else status
        if status not in ("converged", "unbounded"):
            self._certificate.gap_at(self.iterate.point.residual)
        return status, self._certificate.error_bound()

    def _measure(self) -> None:
        """Find the candidates and ``optimality``, and how much the fit has improved."""
        iterate = self.iterate
        if self.moved and iterate.problem.loss.n_outputs > 1:
            iterate.balance_classes()
        self.moved = False
        self.scan()
        objective, violation = iterate.objective(), self.violation
        self._stuck = not (
            violation < 0.9 * self._least_violation
            or objective < (1 - 100 * ROUNDING) * self._least_objective
        )
        # Near the optimum, what is left to gain is quadratic in the violation. Newton's method is
        # near enough for one more step to do once it has gained no more than the root of ``tol``.
        gained, self._expected_gain = self._least_objective - objective, np.inf
        if 0 < gained <= self._options.tol**0.5 * objective and self._least_violation > 0:
            self._expected_gain = gained * (violation / self._least_violation) ** 2
        self._least_violation = min(self._least_violation, violation)
        self._least_objective = min(self._least_objective, objective)
        if self._stuck:
            self._relaxations.policy.give_up_shortcuts()
            violation = without_rounding(iterate, self._free_problem()).violations().sum()
        self.optimality = float(violation / self.reference)
        self.history.record(0, self.n_free, iterate.n_nonzero(), objective, self.optimality)

    def _free_labels(self) -> np.ndarray:
        labels, _, ratios = self.candidates
        return labels[ratios >= 1]

    def _free_problem(self) -> Restriction:
        """The problem on the free set."""
        return self.iterate.restrict(self.iterate.problem.variable_set(self._free_labels()))

    def _reachable_problem(self) -> Restriction:
        """The problem on the free set, and on the near misses that a Newton step could free.

        A step changes gradients by about as much as the violations that it mends. Near misses
        that would take a pass over sparse rows are left out.
        """
        whole, (labels, _, ratios) = self.iterate.problem, self.candidates
        at_hand = whole.design.at_hand(labels % (whole.design.n_features + 1))
        problem = self.iterate.restrict(whole.variable_set(labels[(ratios >= 1) | at_hand]))
        l1 = problem.penalty.l1
        return problem.free(1 - 2 * (problem.violations() / l1).max(initial=0, where=l1 > 0))

    def _go_on_with(self, step: Step) -> Status:
        """Take a check's step, unless the iterations have run out."""
        if self._may_step():
            self.record(0, step.problem, self._relaxations.newton.take(step))
            labels, in_support, ratios = self.candidates
            in_support |= self.iterate.coef.ravel()[labels] != 0  # Every level must hold them.
            ratios[in_support] = np.inf
        return "running"
