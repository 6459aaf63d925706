"""``solver="bcd"``: BCD-IC under each of the paper's four schedules, until a check passes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._reporting.progress import Progress
from ...multilevel import FreeSet, multilevel_cycle
from .._graph.partition import bisection_labels
from .._problem.component import OBJECTIVE_SHARE, Check, Component, Solution
from .._problem.options import Options
from .blocks import hub_free_graph, make_blocks
from .halo import BATCH_SIZE, Breakdown
from .relaxation import BlockDescent

_BYTES_PER_BLOCK_ENTRY = 32  # A block's columns of W and S, should they reach every row.
_MISSING_EDGE = 10  # The most that one can violate, in tol. An average could hide a few large ones.
_N_PENALTIES = 4  # Of the continuation, the problem's own included.
_MOST_OVERSTATED = 1000  # Small gains beside a larger excess than this are a stall, not the end.
_BLOCKS_PER_PART = 16  # Divide and conquer bisects down to this: the paper's 4000 variables.


def plain(run: "_Run") -> Iterator[bool]:
    """Each schedule yields after an iteration: True if that was on the problem itself."""
    while True:
        run.relax(None, 0)
        yield True


def multilevel(run: "_Run") -> Iterator[bool]:
    while True:
        # A sweep over fewer pairs than this costs no less: its solves and factors remain.
        multilevel_cycle(run, min_size=2 * run.descent.component.size)
        yield True


def continuation(run: "_Run") -> Iterator[bool]:
    """One sweep for each of a few penalties, from halfway to the one that empties the graph."""
    descent, component = run.descent, run.descent.component
    penalties = component.penalties(component.screened_pairs.rows, component.screened_pairs.columns)
    ratios = np.abs(component.screened_pairs.values[penalties > 0]) / penalties[penalties > 0]
    shares = np.linspace((1 + ratios.max(initial=1)) / 2, 1, _N_PENALTIES)
    for level, share in zip(range(_N_PENALTIES - 1, 0, -1), shares, strict=False):
        descent.finder.share = float(share)
        descent.relax(None, level)
        descent.finder.share = 1.0
        yield False
    yield from plain(run)


def divide_and_conquer(run: "_Run") -> Iterator[bool]:
    """One sweep within the parts of each level of a recursive bisection, the smallest first."""
    descent, size, options = run.descent, run.descent.component.size, run.options
    depth = max(int(np.ceil(np.log2(size / (_BLOCKS_PER_PART * options.block_size)))), 1)
    labels = bisection_labels(hub_free_graph(descent.component)[0], depth, options.seed)
    for merged in range(depth):
        descent.finder.parts = labels >> merged
        descent.relax(None, depth - merged)
    descent.finder.parts = None
    yield from plain(run)


_SCHEDULES: dict[str | None, Callable[["_Run"], Iterator[bool]]] = {
    None: plain,
    "multilevel": multilevel,
    "continuation": continuation,
    "divide_and_conquer": divide_and_conquer,
}


def solve_bcd(component: Component, options: Options, bar: Progress) -> Solution | None:
    """The solution, or None if rounding has spoilt definiteness however careful the solves."""
    affordable = options.budget / 2 // (_BYTES_PER_BLOCK_ENTRY * component.size)
    block_size = int(min(options.block_size, max(affordable, BATCH_SIZE)))
    order, bounds = make_blocks(component, block_size, options.seed)
    component = component.reordered(order, options.budget / 4)
    # A start may not be definite, and inexact solves can hide a step that spoils definiteness.
    attempts = [(component.start, False)] if component.start else []
    for start, careful in [*attempts, (None, False), (None, True)]:
        with suppress(Breakdown):
            descent = BlockDescent(replace(component, start=start), bounds, options, careful)
            solution = _Run(descent).solve(bar)
            return replace(solution, precision=solution.precision.renamed(order))
    return None


class _Run:
    """Follows a schedule, and decides when a check is worth its cost: about half a sweep."""

    def __init__(self, descent: BlockDescent) -> None:
        self.descent, self.options = descent, descent.options
        self.checks: list[Check] = []
        self.converged = False
        self.allowed = OBJECTIVE_SHARE * self.options.tol * descent.component.size
        self.gains = [np.inf, np.inf]
        self.rate = 0.15
        """What a sweep leaves of the residual that it meets: a guess, until one is seen to."""

        self.levels: list[int] = []
        self.may_skip = True

    def solve(self, bar: Progress) -> Solution:
        descent, options, n_iter, last = self.descent, self.options, 0, False
        if descent.component.start is not None:
            self._check(new_row=True, certify=True)
        schedule = _SCHEDULES[options.acceleration](self)
        while not (self.converged or last):
            n_iter += 1
            descent.history.cycle, before = n_iter, descent.objective
            with options.callbacks.cycle():
                on_target = next(schedule)
            last = n_iter == options.max_iter or options.callbacks.stopped
            self.gains.append(before - descent.objective if on_target else np.inf)
            if not self.converged and (last or (on_target and self._may_pass())):
                self._check(new_row=False, certify=last)
            count = descent.iterate.n_nonzero
            bar.advance(1, f"cycle {n_iter}: {count} non-zeros, residual {descent.residual:.2e}")
        precision, history = descent.iterate.precision(), descent.history.columns()
        return Solution(precision, self.checks, self.converged, max(n_iter, 1), history)

    def free_set(self) -> FreeSet:
        return self.descent.free_set()

    def relax(self, variables: np.ndarray | None, level: int) -> bool:
        """As the descent's, but a check replaces a finest sweep that coarse ones made needless."""
        descent, levels = self.descent, self.levels
        if level == 0 and 0 in levels and levels[-1] > 0 and self.may_skip and self._may_pass():
            self.may_skip = False
            self._check(new_row=True)
        if not self.converged:
            before = descent.met
            descent.relax(variables, level)
            if levels and levels[-1] == 0 and before > 0:
                self.rate = min(descent.met / before, 1)
            levels.append(level)
        return True

    def _may_pass(self) -> bool:
        return self.rate * self.descent.met <= self.options.tol

    def _check(self, new_row: bool, certify: bool = False) -> None:
        descent, history = self.descent, self.descent.history
        check = descent.check()
        error = min(check.excess, _still_to_gain(self.gains, self.allowed))
        crawling = len(self.gains) > 10  # Its gains then hide slower modes still.
        error = max(error, check.excess / _MOST_OVERSTATED * (10 if crawling else 1))
        residual = max(check.optimality, descent.missing / _MISSING_EDGE)
        self.converged = residual <= self.options.tol and error <= self.allowed
        if certify or self.converged:
            check = descent.certify(check)
        self.checks.append(check)
        if new_row:
            history.record(
                0, descent.component.size + 2 * len(descent.free.rows), descent.iterate.n_nonzero
            )
        history.amend(check.objective, check.optimality)


def _still_to_gain(gains: list[float], allowed: float) -> float:
    """The objective's distance from its optimum, if its gains go on shrinking as they last did."""
    span = max(len(gains) // 4, 1)  # Slow progress is uneven, and is judged over several cycles.
    earlier, last = sum(gains[-2 * span : -span]), sum(gains[-span:])
    if abs(last) <= 1e-3 * allowed:
        return abs(last)
    return last / span + last * last / (earlier - last) if 0 < last < earlier < np.inf else np.inf
