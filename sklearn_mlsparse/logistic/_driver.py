"""The solver: the finest level with its stopping rule, and the schedules that lead to it."""

from typing import Literal, NamedTuple

import numpy as np

from .._callbacks import Callbacks
from .._history import History
from .._progress import Progress
from ..multilevel import FreeSet, multilevel_cycle
from ._block import Block
from ._cdn import CoordinateRelaxation
from ._descent import scan
from ._iterate import Iterate, Problem, Restriction
from ._newton import ROUNDING, NewtonRelaxation, Step
from ._stopping import has_no_optimum, rounding_error, runs_away, separates

Status = Literal["running", "converged", "stalled", "unbounded", "stopped"]

_REACH = 0.9  # Variables whose gradient is this share of their penalty may soon be free.
_MARGIN = 0.2  # The error's estimate must be this share of ``tol``.
_PATIENCE = 6  # Checks without any progress, after which rounding has won.
_CONTINUATION_STAGES = 3
_GROWTH = 1.5  # The coarsest level's size, over the support's.
_STEP_OVERHEAD = 2e6  # A Newton step's fixed cost is about that of a pass over this many entries.
_EASY_CYCLES = 10
_TINY_LEVEL = 2.5e4  # On this many entries, a burst of CDN's passes costs about a Newton step or two.
_CDN_COARSEST = 30  # A pass of CDN does far less than a Newton step.


class Settings(NamedTuple):
    """How to solve."""

    method: str
    acceleration: str | None
    tol: float
    max_iter: int
    seed: int
    mixed: bool = False  # Whether newGLMNET may leave tiny levels to CDN.


class Solver:
    """Holds an iterate, and takes it to the optimum at one penalty strength after another.

    It is the ``Relaxation`` of the multilevel cycle. After ``solve``, the results are in
    ``iterate``, ``status``, ``optimality``, ``n_iter`` and ``history``.
    """

    status: Status
    optimality: float
    n_iter: int
    history: History

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.iterate = Iterate(problem)
        random = np.random.default_rng(settings.seed)
        self._newton = NewtonRelaxation(self.iterate, random)
        self._method: NewtonRelaxation | CoordinateRelaxation = (
            CoordinateRelaxation(self.iterate, random) if settings.method == "cdn" else self._newton
        )
        self._burst = CoordinateRelaxation(self.iterate, random, n_rounds=4, n_revisits=3)
        self._relaxation = self._method
        self._level: tuple[np.ndarray, Block] | None = None
        self._labels = np.empty(self.iterate.weights.size, dtype=np.int64)
        self._ratios = np.empty(self.iterate.weights.size)
        self._zeros = np.zeros(self.iterate.weights.shape)

    def solve(
        self,
        strength: float,
        progress: Progress,
        guess: tuple[np.ndarray, ...] | None = None,
        callbacks: Callbacks | None = None,
    ) -> None:
        """Start from the best of the iterate, the null model and a ``guess`` (labels, values)."""
        callbacks = callbacks or Callbacks()
        self._begin(strength, guess)
        if self.status == "running":
            # A fit ends well inside the tolerance, so its result passes when it is given back.
            self._check(1.0 if guess is not None else _MARGIN)
        if self.status == "running" and self.settings.acceleration == "continuation":
            self._approach(strength)
        while self.status == "running" and self.n_iter < self.settings.max_iter:
            done = self.n_iter
            with callbacks.cycle():
                if self.settings.acceleration == "multilevel":
                    self._cycle()
                else:
                    self._plain_iterations(self.settings.max_iter)
                    self._check(_MARGIN)
            if callbacks.stopped and self.status == "running":
                self.status = "stopped"
            progress.advance(
                self.n_iter - done,
                f"cycle {self.n_iter}: {self.iterate.n_nonzero()} non-zeros, "
                f"optimality {self.optimality:.2e}",
            )
        if self.status == "running":
            free = self._restrict_to_free_set()
            if separates(self.iterate, free, free.weights):
                self.status = "unbounded"
        self.n_iter = max(self.n_iter, 1)

    def _begin(self, strength: float, guess: tuple[np.ndarray, ...] | None) -> None:
        problem, iterate = self.problem, self.iterate
        iterate.strength = strength
        self.history, self.n_iter = History(), 0
        self.status = "running"
        self.optimality, self._least_violation, self._least_objective = np.inf, np.inf, np.inf
        self._idle_checks, self._last_gain, self._balanced, self._last_support = 0, 0.0, True, 0

        self._scan(problem.null_gradient, self._zeros)
        totals = problem.loss.totals
        self._reference = self._violation * totals.min() / totals.sum()
        if self._violation == 0 or problem.null_point.value <= iterate.objective():
            iterate.reset()
        if self._violation == 0:
            self.status, self.optimality = "converged", 0.0
            self.history.record(0, self._n_free, 0, iterate.objective(), 0.0)
        elif guess is not None:
            iterate.jump(*guess)

    def _struggling(self) -> bool:
        """Whether the cycles have gone on so long that the free set is probably zigzagging.

        On ill-conditioned data a variable's gradient says little about whether the next step
        needs it. The levels then keep their idle variables, and are relaxed more often.
        """
        return self.n_iter > _EASY_CYCLES and self.settings[:2] == ("newglmnet", "multilevel")

    def _scan(self, gradient: np.ndarray, weights: np.ndarray) -> None:
        problem = self.problem
        count, self._n_free, self._violation = scan(
            gradient,
            weights,
            problem.l1,
            problem.l2,
            self.iterate.strength,
            0 if self._struggling() else _REACH,
            self._labels,
            self._ratios,
        )
        self._candidates = FreeSet(
            self._labels[:count], self._ratios[:count] == np.inf, self._ratios[:count]
        )

    def _restrict_to_free_set(self) -> Restriction:
        labels, in_support, ratios = self._candidates
        return self.iterate.restrict(self.problem.block(labels[in_support | (ratios >= 1)]))

    def _check(self, margin: float) -> None:
        """The finest level: the gradient over all variables, and the stopping rule.

        Once the paper's measure is met, a Newton step on the whole free set estimates the
        objective's error. If that is too large, the step is taken.
        """
        iterate, tol = self.iterate, self.settings.tol
        if self._meets_the_measure():
            allowed = max(margin * tol, 10 * ROUNDING) * iterate.objective()
            step, settled, steady = self._newton.estimate(self._restrict_to_free_set(), allowed)
            runaway = runs_away(iterate, step)
            trusted = settled and (steady or self._idle_checks > 0) and not runaway
            if trusted and step.gain <= allowed:
                self.status = "converged"
            elif runaway and has_no_optimum(iterate, step):
                self.status = "unbounded"
            elif self.n_iter < self.settings.max_iter and self._idle_checks < _PATIENCE:
                within_tol = trusted and step.gain <= tol * iterate.objective()
                if self._take(step) and within_tol and self._meets_the_measure():
                    self.status = "converged"
        if self.status == "running" and self._idle_checks >= _PATIENCE:
            self.status = "stalled"

    def _meets_the_measure(self) -> bool:
        """Take the gradient over all variables, and from it the candidates and ``optimality``."""
        iterate, tol = self.iterate, self.settings.tol
        if not self._balanced and self.problem.loss.n_outputs > 1:
            iterate.balance_classes()
        self._balanced = True
        self._scan(iterate.gradient(), iterate.weights)
        objective = iterate.objective()
        self._watch_progress(objective)
        self.optimality = self._violation / self._reference
        if self.optimality > tol and self._idle_checks:
            excess = self._violation - rounding_error(iterate, self._restrict_to_free_set())
            self.optimality = max(excess, 0) / self._reference
        self.history.record(0, self._n_free, iterate.n_nonzero(), objective, self.optimality)
        return self.optimality <= tol

    def _take(self, step: Step) -> bool:
        """Take a check's step. Returns whether it gained about what its model promised."""
        self._record(0, step.problem, self._newton.take(step))
        labels, in_support, _ = self._candidates
        in_support |= self.iterate.weights.ravel()[labels] != 0  # Every level must hold them.
        return abs(self._last_gain - step.gain) < step.gain / 5

    def _watch_progress(self, objective: float) -> None:
        better = (
            self._violation < 0.9 * self._least_violation
            or objective < (1 - 100 * ROUNDING) * self._least_objective
        )
        self._idle_checks = 0 if better else self._idle_checks + 1
        if self._idle_checks > 1:
            self._newton.give_up_shortcuts()
        self._least_violation = min(self._least_violation, self._violation)
        self._least_objective = min(self._least_objective, objective)

    def _record(self, level: int, problem: Restriction, gain: float) -> None:
        self._last_gain, self._balanced = gain, False
        iterate = self.iterate
        self.history.record(level, len(problem.block), iterate.n_nonzero(), iterate.objective())

    def _relax_block(self, block: Block, level: int, goal: float) -> bool:
        """Relax on the block's free variables. Returns whether the block's measure met ``goal``."""
        problem = self.iterate.restrict(block)
        if not self._struggling():
            problem = problem.free()
        allowed = _MARGIN * self.settings.tol * self.iterate.objective()
        met = problem.violations().sum() <= goal
        if met and self._last_gain <= 10 * allowed:
            return True
        self._record(level, problem, self._relaxation.relax(problem))
        return met

    def _cycle(self) -> None:
        """One multilevel cycle, which climbs only as far as the support can usefully grow."""
        self.n_iter += 1
        self.history.cycle = self.n_iter
        design = self.problem.design
        support = int(np.count_nonzero(self._candidates.in_support))
        self._newton.rough = self._n_free > 1.3 * support >= 1.5 * self._last_support
        self._last_support = support
        # Below this size, a Newton step costs less than the finest level's gradient.
        affordable = min(
            design.entries ** (1 / 3) * (20 if design.sparse else 1), design.n_samples / 2
        )
        size = int(max(_GROWTH * support, affordable, 10))
        if design.sparse:
            self._fetch_candidates(2 * size)
        self._relaxation = self._method
        if self.settings.mixed and size * design.n_samples <= _TINY_LEVEL and not self._struggling():
            # A step's cost is nearly all overhead, so there is one wide level.
            if self._newton.rough and self.optimality > self.settings.tol:
                self._relaxation = self._burst
            multilevel_cycle(self, min_size=4 * size, max_size=4 * size)
            return
        n_coarsest = 2 if design.entries * (5 if design.sparse else 1) > _STEP_OVERHEAD else 1
        if self.settings.method == "cdn":
            n_coarsest = _CDN_COARSEST
        elif self._struggling():
            n_coarsest = 5
        multilevel_cycle(self, n_coarsest=n_coarsest, min_size=size, max_size=2 * size)

    def _fetch_candidates(self, count: int) -> None:
        """Copy the best ``count`` candidates out of sparse rows, in one pass or none.

        A pass costs much the same whatever it finds, so it takes as many again. Near misses alone
        are not worth one, and are dropped.
        """
        design, ratios = self.problem.design, self._candidates.gradient
        if len(ratios) > 2 * count:  # No level can reach the others.
            self._keep_candidates(ratios >= np.partition(ratios, -2 * count)[-2 * count])
        labels, _, ratios = self._candidates
        missing = ~design.at_hand(labels % (design.n_features + 1))
        if missing.any():
            needed = ratios >= np.sort(ratios)[-count:][0]
            if missing[needed & ((ratios >= 1) | self._struggling())].any():
                self.problem.block(labels)
            else:
                self._keep_candidates(~missing | (ratios >= 1))

    def _keep_candidates(self, keep: np.ndarray) -> None:
        places = keep.nonzero()[0]
        self._candidates = FreeSet(*(array[places] for array in self._candidates))

    def free_set(self) -> FreeSet:
        """The free set and its near misses, ranked by gradient over penalty."""
        return self._candidates

    def relax(self, variables: np.ndarray | None, level: int) -> bool:
        """One relaxation on a level of the cycle."""
        if variables is None:
            self._check(_MARGIN)
            return self.status != "running"
        goal = self.settings.tol * self._reference / 2
        if self._level is None or self._level[0] is not variables:
            self._level = variables, self.problem.block(np.sort(variables))
        return self._relax_block(self._level[1], level, goal)

    def _plain_iterations(self, last: int) -> None:
        """Iterate with shrinking: leave out the variables that were far from free at the last
        full gradient, until the others have gained a digit."""
        block = self.problem.block(self._candidates.variables.copy())
        goal = self._violation / 10
        while self.n_iter < last:
            self.n_iter += 1
            self.history.cycle = self.n_iter
            problem = self.iterate.restrict(block).free()
            self._record(0, problem, self._relaxation.relax(problem))
            if problem.violations().sum() <= goal or self._last_gain <= 0:
                break

    def _approach(self, strength: float) -> None:
        """Continuation: one iteration at each of a few larger penalties, in geometric steps."""
        iterate, ratios = self.iterate, self._candidates.gradient
        excess = ratios[ratios < np.inf].max(initial=1)
        for stage in range(min(_CONTINUATION_STAGES, self.settings.max_iter - 1), 0, -1):
            iterate.strength = strength * excess ** (stage / (_CONTINUATION_STAGES + 1))
            self._scan(iterate.gradient(), iterate.weights)
            self._plain_iterations(self.n_iter + 1)
        iterate.strength = strength
        self._check(_MARGIN)
