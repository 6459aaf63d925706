"""The finest level: the gradient over all variables, the free set, and the stopping rule."""

from typing import Literal

import numpy as np

from ..._reporting.history import History
from ...multilevel import FreeSet
from .._newton.step import ROUNDING, Step
from .._problem.iterate import Iterate, Restriction
from .._problem.optimality import scan
from .choice import Relaxations
from .options import Options
from .stopping import has_no_optimum, rounding_error, runs_away, separates

Status = Literal["running", "converged", "stalled", "unbounded", "stopped"]

MARGIN = 0.2  # The error's estimate must be this share of ``tol``.
_NEAR = 0.8  # Variables whose gradient is this share of their penalty may soon be free.
_PATIENCE = 6  # Checks without any progress, after which rounding has won.


class FinestLevel:
    """Judges an iterate, at the strength that it has now.

    The last scan leaves ``n_free``, the ``violation`` of optimality, and the ``candidates``: the
    free set and its near misses, ranked by gradient over penalty.
    ``moved`` tells whether a relaxation has come after the last check.
    """

    status: Status
    optimality: float
    history: History

    def __init__(self, iterate: Iterate, relaxations: Relaxations, options: Options) -> None:
        """Start a solve. If the null model is optimal, move there and end it."""
        self.iterate, self._relaxations, problem = iterate, relaxations, iterate.problem
        self._tol, self._max_iter, self.n_iter = options.tol, options.max_iter, 0
        self._labels = np.empty(iterate.coef.size, dtype=np.int64)
        self._ratios = np.empty(iterate.coef.size)
        self.history, self.status, self._list_all = History(), "running", False
        self.optimality, self._least_violation, self._least_objective = np.inf, np.inf, np.inf
        self._idle_checks, self.last_gain, self.moved = 0, np.inf, False

        self.scan(problem.null_gradient, np.zeros(iterate.coef.shape))
        totals = problem.loss.totals
        self.reference = self.violation * totals.min() / totals.sum()
        if self.violation == 0:
            iterate.reset()
            self.status, self.optimality = "converged", 0.0
            self.history.record(0, self.n_free, 0, iterate.objective(), 0.0)

    def scan(self, gradient: np.ndarray, coef: np.ndarray) -> None:
        """Find the candidates at these coefficients."""
        count, self.n_free, self.violation = scan(
            gradient=gradient,
            coef=coef,
            penalty=self.iterate.problem.penalty,
            strength=self.iterate.strength,
            near=0 if self._list_all else _NEAR,
            labels=self._labels,
            ratios=self._ratios,
        )
        ratios = self._ratios[:count]
        self.candidates = FreeSet(self._labels[:count], ratios == np.inf, ratios)

    def free_problem(self) -> Restriction:
        """The problem on the free set."""
        labels, in_support, ratios = self.candidates
        return self.iterate.restrict(
            self.iterate.problem.variable_set(labels[in_support | (ratios >= 1)])
        )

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

    def final_status(self, stopped: bool) -> Status:
        """How the solve ended, given whether a callback ``stopped`` it."""
        if self.status != "running":
            return self.status
        if stopped:
            return "stopped"
        free = self.free_problem()
        return "unbounded" if separates(self.iterate, free, free.coef) else "running"

    def check(self, margin: float = MARGIN, list_all: bool = False) -> None:
        """Apply the stopping rule, which sets ``status``.

        Once the paper's measure is met, a Newton step on the whole free set estimates the
        objective's error. If that is over ``margin`` times ``tol``, the step is taken.
        With ``list_all``, every variable becomes a candidate.
        """
        iterate, tol = self.iterate, self._tol
        self._list_all, may_step = list_all, self.n_iter < self._max_iter
        if self._meets_the_measure():
            allowed = max(margin * tol, 10 * ROUNDING) * iterate.objective()
            step, settled, steady = self._relaxations.descent.estimate(
                self.free_problem(), allowed, self.last_gain
            )
            runaway = runs_away(iterate, step)
            trusted = settled and (steady or self._idle_checks > 0) and not runaway
            if trusted and step.gain <= allowed:
                self.status = "converged"
            elif runaway and has_no_optimum(iterate, step):
                self.status = "unbounded"
            elif may_step and self._idle_checks < _PATIENCE:
                within_tol = trusted and step.gain <= tol * iterate.objective()
                if self._take(step) and within_tol and self._meets_the_measure():
                    self.status = "converged"
        if self.status == "running" and self._idle_checks >= _PATIENCE:
            self.status = "stalled"

    def _meets_the_measure(self) -> bool:
        """Take the gradient over all variables, and from it the candidates and ``optimality``."""
        iterate = self.iterate
        if self.moved and iterate.problem.loss.n_outputs > 1:
            iterate.balance_classes()
        self.moved = False
        self.scan(iterate.gradient(), iterate.coef)
        objective = iterate.objective()
        self._watch_progress(objective)
        self.optimality = self.violation / self.reference
        if self.optimality > self._tol and self._idle_checks:
            excess = self.violation - rounding_error(iterate, self.free_problem())
            self.optimality = max(excess, 0) / self.reference
        self.history.record(0, self.n_free, iterate.n_nonzero(), objective, self.optimality)
        return self.optimality <= self._tol

    def _take(self, step: Step) -> bool:
        """Take a check's step. Returns whether it gained about what its model promised."""
        self.record(0, step.problem, self._relaxations.newton.take(step))
        labels, in_support, ratios = self.candidates
        in_support |= self.iterate.coef.ravel()[labels] != 0  # Every level must hold them.
        ratios[in_support] = np.inf
        return abs(self.last_gain - step.gain) < step.gain / 5

    def _watch_progress(self, objective: float) -> None:
        better = (
            self.violation < 0.9 * self._least_violation
            or objective < (1 - 100 * ROUNDING) * self._least_objective
        )
        self._idle_checks = 0 if better else self._idle_checks + 1
        if self._idle_checks > 1:
            self._relaxations.policy.give_up_shortcuts()
        self._least_violation = min(self._least_violation, self.violation)
        self._least_objective = min(self._least_objective, objective)
