"""The finest level: the gradient over all variables, the free set, and the stopping rule."""

import numpy as np

from ...multilevel import FreeSet
from .._newton.proof import may_prove
from .._problem.accuracy import MARGIN
from .._problem.iterate import Iterate, Restriction
from .._problem.optimality import allowed_gap, certify
from .._problem.penalty import NEAR
from .certificate import Certificate
from .choice import Relaxations
from .options import Options
from .record import Record, Status
from .stopping import has_no_optimum, references, runs_away, separates, without_rounding


class FinestLevel(Record):
    """Judges an iterate through one solve.

    The last scan leaves ``n_free``, the ``violation`` of optimality, and the ``candidates``: the
    free set and its near misses, ranked by gradient over penalty.
    """

    def __init__(self, iterate: Iterate, relaxations: Relaxations, options: Options) -> None:
        """Start a solve. If the null model is optimal, move there and end it."""
        super().__init__()
        self.iterate, self._relaxations, self._options = iterate, relaxations, options
        self._certificate = Certificate(iterate)
        self.reference = float(references(iterate.problem, np.array([iterate.strength]))[0])
        if self.reference == 0:
            iterate.reset()
            self._certificate.plain_gap()
            self.status, self.optimality = "converged", 0.0
            self.history.record(0, len(iterate.support), 0, iterate.objective(), 0.0)

    def scan(self) -> None:
        """Take the gradient over all variables, and find the candidates from it."""
        iterate = self.iterate
        labels, ratios, self.n_free, self.violation = iterate.problem.penalty.scan(
            iterate.coef, iterate.gradient(), iterate.strength, NEAR
        )
        self.candidates = FreeSet(labels, ratios == np.inf, ratios)

    def record(self, level: int, problem: Restriction) -> None:
        """Note a relaxation on any level."""
        iterate = self.iterate
        self.history.record(level, len(problem.coef), iterate.n_nonzero(), iterate.objective())

    def check(self) -> None:
        """Set ``status``.

        If the paper's measure is met, the gap at the iterate's own residual is tried, which is
        free. Then comes the gap at the residual that a Newton step predicts. That step may also be
        the one that meets the measure, if the last cycle foretells so.
        """
        tol, last, last_objective = self._options.tol, self.optimality, self._least_objective
        stuck = self._measure(moved=self.n_iter > 0)
        is_met = self.optimality <= tol
        if is_met and self._passes(self._certificate.plain_gap(self._free_labels())):
            self.status = "converged"
            return
        if self._may_step() and self._relaxations.solves_levels():
            # If new variables are missing, the compiled loop takes them in for less.
            is_due = is_met and self.n_free <= len(self.iterate.support)
        else:
            # Near the optimum, what is left to gain is quadratic in the measure.
            rate, objective = self.optimality / (last or np.inf), self.iterate.objective()
            gain, goal = (last_objective - objective) * rate**2, allowed_gap(objective, tol)
            is_near = rate * self.optimality <= 2 * tol and may_prove(gain, goal)
            # That holds once a cycle gains no more than the root of tol.
            is_near = is_near and last_objective - objective <= tol**0.5 * objective
            is_due = is_met or (is_near and self._options.method != "cdn")
        if stuck or is_due:
            self.status = self._check_by_newton_step(stuck)

    def _check_by_newton_step(self, stuck: bool) -> Status:
        """Find an accurate step on the free set, take it, and try the dual point that it gives."""
        iterate, certificate, newton = self.iterate, self._certificate, self._relaxations.newton
        goal = MARGIN * allowed_gap(iterate.objective(), self._options.tol)
        step = newton.find_step(self._reachable_problem(), goal=goal)
        # A step that raises some margin by much may be the first of many, which the quadratic model
        # cannot see. A proven gap rules those out. But there may be no optimum to prove, and a fit
        # that is stuck may be excused for rounding, so neither may end on such a step.
        runs = (stuck or certificate.has_unpenalised_features()) and runs_away(iterate, step)
        if runs and has_no_optimum(iterate, step):
            return "unbounded"
        dual = step.dual if may_prove(step.gain, goal) and not runs else None

        # A warm start that passes is returned as it came.
        may_step = self._may_step()
        may_stay = self.optimality <= self._options.tol and not (self.n_iter and may_step)
        if may_stay and dual is not None and self._passes(certificate.gap_at(dual)):
            return "converged"
        if not may_step:
            return "running"
        before = self._gap_without_rounding() if stuck else np.inf
        newton.take(step)
        self.record(0, step.problem)
        gap = np.inf if dual is None else certificate.gap_at(dual)
        exhausted = self._measure(moved=True) and stuck and not runs
        if exhausted and dual is not None:
            # The step is then lost in rounding, so either of its ends may speak for the fit.
            gap = min(gap, before, self._gap_without_rounding())
        return "converged" if self._passes(gap) else "stalled" if exhausted else "running"

    def _gap_without_rounding(self) -> float:
        """Rounding in the gradient can be more than the gap tolerates, at any iterate."""
        _, coef, gradient, penalty = without_rounding(self.iterate, self._free_problem())
        return penalty.gap(coef, gradient, self.iterate.point.value)

    def _passes(self, gap: float) -> bool:
        return certify(self.optimality, gap, self.iterate.objective(), self._options.tol)

    def _may_step(self) -> bool:
        return self.n_iter < self._options.max_iter

    def conclude(self) -> float:
        """See ``Record``."""
        if self.status == "running":
            free = self._free_problem()
            self.status = "unbounded" if separates(self.iterate, free, free.coef) else "running"
        if self.status not in ("converged", "unbounded"):
            self._certificate.gap_at(self.iterate.point.residual)
        return self._certificate.error_bound()

    def _measure(self, moved: bool) -> bool:
        """Find the candidates and ``optimality``. Returns whether the fit is stuck."""
        iterate = self.iterate
        if moved and iterate.problem.loss.n_outputs > 1:
            iterate.balance_classes()
        self.scan()
        objective, violation = iterate.objective(), self.violation
        if stuck := self._is_stuck(violation, objective):
            self._relaxations.policy.give_up_shortcuts()
            violation = without_rounding(iterate, self._free_problem()).violations().sum()
        self.optimality = float(violation / self.reference)
        self.history.record(0, self.n_free, iterate.n_nonzero(), objective, self.optimality)
        return stuck

    def _free_labels(self) -> np.ndarray:
        labels, _, ratios = self.candidates
        return labels[ratios >= 1]

    def _free_problem(self) -> Restriction:
        """The problem on the free set."""
        return self.iterate.restrict(self.iterate.problem.variable_set(self._free_labels()))

    def _reachable_problem(self) -> Restriction:
        """The problem on the free set, and on the variables that a Newton step could free.

        A step changes gradients by about as much as the violations that it mends. Only near misses
        are added, and none that would take a pass over sparse rows.
        """
        labels, _, ratios = self.candidates
        whole, free = self.iterate.problem, self._free_problem()
        near = 1 - 2 * free.penalty.largest_ratio(free.violations())
        at_hand = whole.design.at_hand(labels % (whole.design.n_features + 1))
        keep = (ratios >= 1) | (at_hand & (ratios > near))
        return self.iterate.restrict(whole.variable_set(labels[keep]))
