"""The schedules: which sets of variables are relaxed between two checks of the finest level."""

import numpy as np

from ...multilevel import FreeSet, multilevel_cycle
from .._design.variable_set import VariableSet
from .._problem.accuracy import MARGIN
from .choice import Relaxations
from .finest import FinestLevel
from .levels import LevelPolicy
from .options import Options

# Larger penalties that continuation visits first, as in the paper.
_CONTINUATION_STAGES = 3


class MultilevelSchedule:
    """An iteration is one multilevel cycle. This is the ``Relaxation`` that the cycle calls."""

    def __init__(self, finest: FinestLevel, relaxations: Relaxations, options: Options) -> None:
        self._finest, self._relaxations, self._options = finest, relaxations, options
        self._policy = LevelPolicy(finest.iterate.problem, options)
        self._level: tuple[np.ndarray, VariableSet] | None = None

    def advance(self) -> None:
        """Run one cycle, which ends with a check."""
        finest = self._finest
        finest.count_an_iteration()
        self._plan = plan = self._policy.plan(finest.candidates, finest.n_free)
        self._last_gain = np.inf
        multilevel_cycle(
            self, n_coarsest=plan.n_coarsest, min_size=plan.min_size, max_size=plan.max_size
        )

    def free_set(self) -> FreeSet:
        """The candidates that this cycle's levels can reach."""
        return self._plan.candidates

    def relax(self, variables: np.ndarray | None, level: int) -> bool:
        """One relaxation on a level. Returns whether the level met the paper's measure."""
        finest, iterate, tol = self._finest, self._finest.iterate, self._options.tol
        if variables is None:
            finest.check()
            return finest.status != "running"
        if self._level is None or self._level[0] is not variables:
            self._level = variables, iterate.problem.variable_set(np.sort(variables))
        problem = iterate.restrict(self._level[1]).free()
        solved = problem.violations().sum() <= MARGIN * tol * finest.reference
        # A cycle's first relaxation is never skipped, or the next check would fail as the last did.
        if not solved or self._last_gain > 2 * tol * iterate.objective():
            if self._plan.tiny:
                rough = self._plan.rough and finest.optimality > tol
                self._last_gain = self._relaxations.relax_tiny(problem, rough, finest.reference)
            else:
                self._last_gain = self._relaxations.relax(problem, self._plan.rough)
            finest.record(level, problem)
        return solved


class PlainSchedule:
    """An iteration is one relaxation of the free set, with LIBLINEAR's shrinking."""

    def __init__(self, finest: FinestLevel, relaxations: Relaxations, options: Options) -> None:
        self._finest, self._relaxations, self._options = finest, relaxations, options

    def advance(self) -> None:
        """Iterate until the free set has gained a digit, and then check all the variables."""
        self._iterate_until(self._options.max_iter)
        self._finest.check()

    def approach(self) -> None:
        """Continuation: one iteration at each of a few larger penalties, in geometric steps."""
        finest, iterate = self._finest, self._finest.iterate
        strength, ratios = iterate.strength, finest.candidates.gradient
        excess = ratios[ratios < np.inf].max(initial=1)
        for stage in range(min(_CONTINUATION_STAGES, self._options.max_iter - 1), 0, -1):
            iterate.strength = strength * excess ** (stage / (_CONTINUATION_STAGES + 1))
            finest.scan()
            self._iterate_until(finest.n_iter + 1)
        iterate.strength = strength
        finest.check()

    def _iterate_until(self, last: int) -> None:
        """Leave out the variables that were far from free at the last full gradient."""
        finest, iterate = self._finest, self._finest.iterate
        variable_set = iterate.problem.variable_set(finest.candidates.variables.copy())
        goal = finest.violation / 10
        while finest.n_iter < last:
            finest.count_an_iteration()
            problem = iterate.restrict(variable_set).free()
            gain = self._relaxations.relax(problem)
            finest.record(0, problem)
            if problem.violations().sum() <= goal or gain <= 0:
                break
