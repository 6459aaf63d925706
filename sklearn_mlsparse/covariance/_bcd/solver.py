"""``solver="bcd"``: sweeps of BCD-IC, in the order of a schedule, until a check passes."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._reporting.history import History
from ..._reporting.progress import Progress
from ...multilevel import FreeSet
from .._problem.component import OBJECTIVE_SHARE, Check, Component, Solution
from .._problem.options import Options
from .blocks import make_blocks
from .policy import CheckTiming, Policy
from .relaxation import BlockDescent
from .schedules import SCHEDULES
from .solves.halo import Breakdown

# The most by which a missing edge's gradient may exceed its penalty, in multiples of tol. The other
# criteria are averages over the variables, and could hide a few such edges among very many.
_MISSING_EDGE = 10
_MOST_OVERSTATED = 1000  # Small gains beside a larger excess than this are a stall, not the end.


def solve_bcd(component: Component, options: Options, bar: Progress) -> Solution | None:
    """The solution, or None if rounding has spoilt definiteness however careful the solves."""
    policy = Policy(component, options)
    order, blocks = make_blocks(component, policy.block_size(), options.seed)
    component = component.reordered(order, policy.spare_bytes)
    # A start may not be definite, and inexact solves can hide a step that spoils definiteness.
    attempts = [(component.start, False)] if component.start else []
    for start, careful in [*attempts, (None, False), (None, True)]:
        with suppress(Breakdown):
            policy = Policy(component, options, careful)
            descent = BlockDescent(replace(component, start=start), blocks, policy)
            solution = _Run(descent, options).solve(bar)
            return replace(solution, precision=solution.precision.renamed(order))
    return None


class _Run:
    """Stands between a schedule and the descent, to record each sweep and to make the checks."""

    def __init__(self, descent: BlockDescent, options: Options) -> None:
        self.descent, self.options = descent, options
        self.history, self.timing = History(), CheckTiming(options.tol)
        self.checks: list[Check] = []
        self.converged = False
        self.allowed = OBJECTIVE_SHARE * options.tol * descent.component.size
        self.objective = float(descent.component.size)
        self.gains = [np.inf, np.inf]

    def solve(self, bar: Progress) -> Solution:
        descent, options, n_iter, last = self.descent, self.options, 0, False
        if descent.component.start is not None:
            self._check(new_row=True, certify=True)
        schedule = SCHEDULES[options.acceleration](self, descent.component, options)
        while not (self.converged or last):
            n_iter += 1
            self.history.cycle, before = n_iter, self.objective
            with options.callbacks.cycle():
                on_target = next(schedule)
            last = n_iter == options.max_iter or options.callbacks.stopped
            self.gains.append(before - self.objective if on_target else np.inf)
            if not self.converged and (last or (on_target and self.timing.may_pass())):
                self._check(new_row=False, certify=last)
            count = descent.iterate.n_nonzero
            bar.advance(1, f"cycle {n_iter}: {count} non-zeros, residual {descent.optimality:.2e}")
        precision, history = descent.iterate.precision(), self.history.columns()
        return Solution(precision, self.checks, self.converged, max(n_iter, 1), history)

    def free_set(self) -> FreeSet:
        return self.descent.free_set()

    def relax(
        self,
        variables: np.ndarray | None,
        level: int,
        penalty_scale: float = 1.0,
        parts: np.ndarray | None = None,
    ) -> bool:
        """Sweep once, unless a check shows that there is no more need."""
        if self.timing.check_before(level):
            self._check(new_row=True)
        if not self.converged:
            swept = self.descent.relax(variables, penalty_scale, parts)
            self.objective = swept.objective
            self.timing.note_sweep(level, swept.optimality)
            n_nonzero = self.descent.iterate.n_nonzero
            self.history.record(level, swept.n_free, n_nonzero, swept.objective)
        return True

    def _check(self, new_row: bool, certify: bool = False) -> None:
        descent, history = self.descent, self.history
        check, missing = descent.check()
        error = min(check.error_bound, _still_to_gain(self.gains, self.allowed))
        crawling = len(self.gains) > 10  # Its gains then hide slower modes still.
        error = max(error, check.error_bound / _MOST_OVERSTATED * (10 if crawling else 1))
        residual = max(check.optimality, missing / _MISSING_EDGE)
        self.converged = residual <= self.options.tol and error <= self.allowed
        if certify or self.converged:
            check = descent.certify(check)
        self.checks.append(check)
        self.objective = check.objective
        if new_row:
            n_free = descent.component.size + 2 * len(descent.free.rows)
            history.record(0, n_free, descent.iterate.n_nonzero)
        history.amend(check.objective, check.optimality)


def _still_to_gain(gains: list[float], allowed: float) -> float:
    """The objective's distance from its optimum, if its gains go on shrinking as they last did."""
    span = max(len(gains) // 4, 1)  # Slow progress is uneven, and is judged over several cycles.
    earlier, last = sum(gains[-2 * span : -span]), sum(gains[-span:])
    if abs(last) <= 1e-3 * allowed:
        return abs(last)
    return last / span + last * last / (earlier - last) if 0 < last < earlier < np.inf else np.inf
