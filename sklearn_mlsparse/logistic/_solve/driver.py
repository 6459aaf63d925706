"""The solver: the schedules of relaxations between one check of the finest level and the next."""

from typing import NamedTuple

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.progress import Progress
from ...multilevel import FreeSet, multilevel_cycle
from .._cdn.relaxation import CoordinateRelaxation
from .._design.variable_set import VariableSet
from .._newton.relaxation import NewtonRelaxation
from .._problem.iterate import Iterate, Problem
from .finest import MARGIN, FinestLevel
from .stopping import separates

_CONTINUATION_STAGES = 3
_GROWTH = 1.5  # The coarsest level's size, over the support's.
_STEP_OVERHEAD = 2e6  # A Newton step's fixed cost is about that of a pass over this many entries.
_TINY_LEVEL = 2.5e4  # With a coarsest level of so few entries, a burst of CDN costs about a step.
_EASY_CYCLES = 10
_CDN_COARSEST = 30  # A pass of CDN does far less than a Newton step.


class Options(NamedTuple):
    """How to solve."""

    method: str
    acceleration: str | None
    tol: float
    max_iter: int
    seed: int
    mixed: bool  # Whether newGLMNET may leave tiny levels to CDN.


def _subset(candidates: FreeSet, keep: np.ndarray) -> FreeSet:
    places = keep.nonzero()[0]
    return FreeSet(*(array[places] for array in candidates))


def _best(candidates: FreeSet, count: int) -> FreeSet:
    """The ``count`` candidates with the largest ratios, and any that tie with them."""
    ratios = candidates.gradient
    if len(ratios) <= count:
        return candidates
    return _subset(candidates, ratios >= np.partition(ratios, -count)[-count])


class Solver:
    """Holds an iterate, and takes it to the optimum at one penalty strength after another.

    It is the ``Relaxation`` of the multilevel cycle. After ``solve``, the results are in
    ``iterate``, ``n_iter``, and the ``status``, ``optimality`` and ``history`` of ``finest``.
    """

    n_iter: int

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.iterate = Iterate(problem)
        random = np.random.default_rng(options.seed)
        self._newton = NewtonRelaxation(self.iterate, random)
        self._method: NewtonRelaxation | CoordinateRelaxation = (
            CoordinateRelaxation(self.iterate, random) if options.method == "cdn" else self._newton
        )
        self._burst = CoordinateRelaxation(self.iterate, random, n_rounds=4, n_revisits=3)
        self.finest = FinestLevel(self.iterate, self._newton, options.tol)
        self._level: tuple[np.ndarray, VariableSet] | None = None
        self._level_entries = 0  # In the columns of the last level relaxed.

    def solve(
        self,
        strength: float,
        progress: Progress,
        guess: tuple[np.ndarray, ...] | None = None,
        callbacks: Callbacks | None = None,
    ) -> None:
        """Start from the best of the iterate, the null model and a ``guess`` (labels, values)."""
        callbacks, finest = callbacks or Callbacks(), self.finest
        self._begin(strength, guess)
        if finest.status == "running" and self.options.acceleration == "continuation":
            self._approach(strength)
        while finest.status == "running" and self.n_iter < self.options.max_iter:
            done = self.n_iter
            with callbacks.cycle():
                if self.options.acceleration == "multilevel":
                    self._cycle()
                else:
                    self._plain_iterations(self.options.max_iter)
                    self._check()
            if callbacks.stopped and finest.status == "running":
                finest.status = "stopped"
            progress.advance(
                self.n_iter - done,
                f"cycle {self.n_iter}: {self.iterate.n_nonzero()} non-zeros, "
                f"optimality {finest.optimality:.2e}",
            )
        if finest.status == "running":
            free = finest.free_problem()
            if separates(self.iterate, free, free.coef):
                finest.status = "unbounded"
        self.n_iter = max(self.n_iter, 1)

    def _begin(self, strength: float, guess: tuple[np.ndarray, ...] | None) -> None:
        iterate = self.iterate
        iterate.strength, self.n_iter, self._last_support = strength, 0, 0
        if self.problem.null_point.value <= iterate.objective():
            iterate.reset()
        self.finest.begin()
        if self.finest.status != "running":
            return
        if guess is not None:
            iterate.jump(*guess)
        # A fit ends well inside the tolerance, so its result passes when it is given back.
        self._check(MARGIN if guess is None else 1.0)

    def _check(self, margin: float = MARGIN) -> None:
        self.finest.everyone = self._struggling()
        self.finest.check(margin, may_step=self.n_iter < self.options.max_iter)

    def _count_an_iteration(self) -> None:
        self.n_iter += 1
        self.finest.history.cycle = self.n_iter

    def _struggling(self) -> bool:
        """Whether the cycles have gone on so long that the free set is probably zigzagging.

        On ill-conditioned data a variable's gradient says little about whether the next step
        needs it. The levels then keep their idle variables, and are relaxed more often.
        """
        return self.n_iter > _EASY_CYCLES and self.options[:2] == ("newglmnet", "multilevel")

    def _cycle(self) -> None:
        """One multilevel cycle, which climbs only as far as the support can usefully grow."""
        self._count_an_iteration()
        design, finest, options = self.problem.design, self.finest, self.options
        support = int(np.count_nonzero(finest.candidates.in_support))
        self._newton.rough = finest.n_free > 1.3 * support >= 1.5 * self._last_support
        self._last_support = support
        # Below this size, a Newton step costs less than the finest level's gradient.
        affordable = min(
            design.entries ** (1 / 3) * (20 if design.sparse else 1), design.n_samples / 2
        )
        size = int(max(_GROWTH * support, affordable, 10))
        self._candidates = _best(finest.candidates, 4 * size)
        if design.sparse:
            self._fetch_candidates(2 * size)

        self._relaxation, n_coarsest, sizes = self._method, 1, (size, 2 * size)
        if options.method == "cdn":
            n_coarsest = _CDN_COARSEST
        elif self._struggling():
            n_coarsest = 5
        elif options.mixed and size * design.n_samples <= _TINY_LEVEL:
            # A step is nearly all overhead, so take one on a wide level.
            sizes = 4 * size, 4 * size
            if self._newton.rough and finest.optimality > options.tol:
                self._relaxation = self._burst
        elif self._gradient_is_dear():
            n_coarsest = 2
        multilevel_cycle(self, n_coarsest=n_coarsest, min_size=sizes[0], max_size=sizes[1])

    def _gradient_is_dear(self) -> bool:
        """Whether to take a second Newton step on a level before looking for new variables."""
        design = self.problem.design
        if design.entries * (5 if design.sparse else 1) <= _STEP_OVERHEAD:
            return False
        # A step that is not rough makes many passes over its columns.
        whole = design.entries * self.problem.loss.n_outputs
        return self._newton.rough or 4 * self._level_entries < whole

    def _fetch_candidates(self, count: int) -> None:
        """Copy the candidates out of sparse rows, if one of the best ``count`` is missing.

        A pass costs much the same whatever it finds. Near misses alone are not worth one, and are
        dropped.
        """
        design, (labels, _, ratios) = self.problem.design, self._candidates
        missing = ~design.at_hand(labels % (design.n_features + 1))
        if missing.any():
            needed = ratios >= np.sort(ratios)[-count:][0]
            if missing[needed & ((ratios >= 1) | self._struggling())].any():
                self.problem.variable_set(labels)
            else:
                self._candidates = _subset(self._candidates, ~missing | (ratios >= 1))

    def free_set(self) -> FreeSet:
        """The candidates that this cycle's levels can reach."""
        return self._candidates

    def relax(self, variables: np.ndarray | None, level: int) -> bool:
        """One relaxation on a level of the cycle. Returns whether the level met the measure."""
        finest, tol = self.finest, self.options.tol
        if variables is None:
            self._check()
            return finest.status != "running"
        if self._level is None or self._level[0] is not variables:
            self._level = variables, self.problem.variable_set(np.sort(variables))
        problem = self.iterate.restrict(self._level[1])
        if not self._struggling():
            problem = problem.free()
        met = problem.violations().sum() <= tol * finest.reference / 2
        gaining = finest.last_gain > 10 * MARGIN * tol * self.iterate.objective()
        if gaining or not (met and finest.moved):  # Without a move, the next check would fail too.
            self._level_entries = problem.variable_set.lines.entries(problem.variable_set.which)
            finest.record(level, problem, self._relaxation.relax(problem))
        return met

    def _plain_iterations(self, last: int) -> None:
        """Iterate with shrinking: leave out the variables that were far from free at the last
        full gradient, until the others have gained a digit."""
        finest = self.finest
        variable_set = self.problem.variable_set(finest.candidates.variables.copy())
        goal = finest.violation / 10
        while self.n_iter < last:
            self._count_an_iteration()
            problem = self.iterate.restrict(variable_set).free()
            finest.record(0, problem, self._method.relax(problem))
            if problem.violations().sum() <= goal or finest.last_gain <= 0:
                break

    def _approach(self, strength: float) -> None:
        """Continuation: one iteration at each of a few larger penalties, in geometric steps."""
        iterate, ratios = self.iterate, self.finest.candidates.gradient
        excess = ratios[ratios < np.inf].max(initial=1)
        for stage in range(min(_CONTINUATION_STAGES, self.options.max_iter - 1), 0, -1):
            iterate.strength = strength * excess ** (stage / (_CONTINUATION_STAGES + 1))
            self.finest.scan(iterate.gradient(), iterate.coef)
            self._plain_iterations(self.n_iter + 1)
        iterate.strength = strength
        self._check()
