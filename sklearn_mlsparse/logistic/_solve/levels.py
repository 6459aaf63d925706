"""The policy of the multilevel cycle: how large its levels are, and how often each is relaxed."""

from typing import NamedTuple

import numpy as np

from ...multilevel import FreeSet, _largest
from .._design.costs import SPARSE_ENTRY, STEP_OVERHEAD, cholesky_cost, row_cost
from .._pcd.costs import cheap_variables
from .._problem.iterate import Problem
from .options import Options

# The coarsest level's size over the support's. More costs time in each step, and saves cycles.
_GROWTH = 1.5
# Passes of CDN on the coarsest level. One does far less than a Newton step.
_CDN_COARSEST = 30


class CyclePlan(NamedTuple):
    """The shape of one cycle."""

    candidates: FreeSet  # The variables that its levels can reach.
    min_size: int
    max_size: int
    n_coarsest: int
    rough: bool  # Whether the support is still growing fast, so that steps need little accuracy.
    tiny: bool  # Whether the fixed costs of a relaxation outweigh its arithmetic.


def _subset(candidates: FreeSet, places: np.ndarray) -> FreeSet:
    return FreeSet(*(array[places] for array in candidates))


class LevelPolicy:
    """Plans the cycles of one solve, which climb only as far as the support can usefully grow."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._last_support = 0

    def plan(self, candidates: FreeSet, n_free: int) -> CyclePlan:
        """The next cycle, given what the last check found."""
        design, options = self._problem.design, self._options
        support = int(np.count_nonzero(candidates.in_support))
        rough = n_free > 1.3 * support >= 1.5 * self._last_support
        self._last_support = support
        # Below this size, a Newton step costs less than the finest level's gradient.
        affordable = min(
            design.entries ** (1 / 3) * (20 if design.sparse else 1), design.n_samples / 2
        )
        if options.mixed:
            affordable = max(affordable, cheap_variables(design, self._problem.loss.n_outputs))
        size = int(max(_GROWTH * support, affordable, 10))
        candidates = _subset(candidates, _largest(candidates.gradient, 4 * size))
        if design.sparse:
            candidates = self._fetch(candidates, 2 * size)

        n_coarsest = 1
        if options.method == "cdn":
            n_coarsest = _CDN_COARSEST
        elif options.mixed and self._is_tiny(len(candidates.variables)):
            return CyclePlan(candidates, 4 * size, 4 * size, 1, rough, tiny=True)
        elif rough and design.entries * (SPARSE_ENTRY if design.sparse else 1) > STEP_OVERHEAD:
            # A second rough step costs less than the gradient that would find new variables.
            n_coarsest = 2
        if not design.sparse:  # Copying columns out of rows takes a pass, so one serves all levels.
            self._problem.variable_set(
                candidates.variables[_largest(candidates.gradient, 2 * size)]
            )
        return CyclePlan(candidates, size, 2 * size, n_coarsest, rough, tiny=False)

    def _is_tiny(self, size: int) -> bool:
        """Whether an exact Newton step on so many variables costs less than the Python around it.

        Only the support is factorised, and a lasso's is no larger than the Hessian's rank.
        """
        n_samples, n_outputs = self._problem.design.n_samples, self._problem.loss.n_outputs
        face = min(size, n_samples * n_outputs)
        return n_samples * row_cost(size) + cholesky_cost(face) < STEP_OVERHEAD

    def _fetch(self, candidates: FreeSet, count: int) -> FreeSet:
        """Copy the candidates out of sparse rows, if one of the best ``count`` is missing.

        That takes a pass over ``X``, whatever it finds. Near misses alone are not worth one, and
        are dropped from the result.
        """
        design, (labels, _, ratios) = self._problem.design, candidates
        missing = ~design.at_hand(labels % (design.n_features + 1))
        if missing.any():
            needed = _largest(ratios, count)
            if not (missing & (ratios >= 1))[needed].any():
                return _subset(candidates, np.flatnonzero(~missing | (ratios >= 1)))
            self._problem.variable_set(labels)
        return candidates
