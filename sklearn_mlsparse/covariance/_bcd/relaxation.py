"""BCD-IC, Algorithm 2 of the paper, as a relaxation for the multilevel cycle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...multilevel import FreeSet
from .._linalg.precision import Precision
from .._problem.component import SINGULAR, Component, UnboundedError
from .blocks import Block
from .check import Measurement, measure_iterate
from .entries import Candidates, Entries
from .free_set import FreePairs, Subproblem, free_entries, inverse_columns, likely_pairs
from .iterate import PrimalIterate
from .policy import Policy, newton_effort
from .solves.halo import Breakdown
from .steps.corrections import best_scaling, with_best_diagonal
from .steps.curvature import Neighbourhood, block_curvature
from .steps.newton import line_search, newton_direction


def sweep(
    iterate: PrimalIterate,
    blocks: list[Block],
    subproblem: Subproblem,
    accuracy: float,
    spare_bytes: float,
) -> Iterator[tuple[Block, Entries, Entries]]:
    """One iteration of Algorithm 2. Yields each block, and its free entries before and after."""
    effort = newton_effort(len(blocks))
    for block in blocks:
        # Compute W_I.
        inverse = inverse_columns(iterate, block, subproblem, accuracy)
        # Define the block's free set, and its neighbours N.
        free = free_entries(iterate, block, subproblem, inverse)
        around = Neighbourhood(block, free, inverse)
        # Compute W_N.
        curvature = block_curvature(iterate, around, accuracy, spare_bytes)
        # Find the Newton direction.
        direction, norm_squared = newton_direction(free, curvature, effort)
        # Update the solution by a line search.
        step = line_search(free, curvature, direction, norm_squared)
        step = with_best_diagonal(free, step)  # Not in the paper.
        updated = free._replace(value=step.values)
        iterate.update(block, updated.precision(), step.logdet_change)
        yield block, free, updated


class Swept(NamedTuple):
    """The figures of one sweep."""

    n_free: int
    objective: float
    """After the sweep, and at the problem's own penalty."""

    optimality: float
    """An estimate, for the subproblem, from each block as it was just before its update."""


class BlockDescent:
    """Holds ``A`` and its latest free set, and relaxes it on all entries or on a level's."""

    def __init__(self, component: Component, blocks: list[Block], policy: Policy) -> None:
        self.component, self.blocks, self.policy = component, blocks, policy
        start = component.start or Precision.identity(component.size)
        self.iterate = PrimalIterate(start, policy.n_workers())
        self._whole = Subproblem(component, likely_pairs(component, blocks))

        rows, columns, S, _ = component.screened_pairs
        S, penalty = S.astype(np.float64), component.penalties(rows, columns)
        self.free = Entries(rows, columns, S, penalty, np.zeros(len(S)), S)
        """The free pairs in the last pass over all entries. At first, those of the identity."""

        self.optimality = 1.0
        """As that pass measured it."""

    def free_set(self) -> FreeSet:
        free = self.free
        violation = np.maximum(np.abs(free.gradient) - free.penalty, 0)
        return FreeSet(np.arange(len(violation)), free.value != 0, violation)

    def relax(self, variables: np.ndarray | None, goal: float, **changes: Any) -> Swept:
        """Sweep over ``variables`` from ``free_set``, or over all entries, and then rescale.

        ``goal`` is the optimality at which the whole solve is expected to end. ``changes`` are
        fields of the ``Subproblem`` of all entries.
        """
        accuracy = self.policy.sweep_accuracy(self.iterate.diagonal, self.optimality, goal)
        if variables is None:
            swept, self.free = self._relax(replace(self._whole, **changes), accuracy)
            self.optimality = swept.optimality
            return swept
        pairs = self.free.take(variables)
        candidates = Candidates(pairs.rows, pairs.columns, pairs.S, self.blocks)
        level = replace(self._whole, candidates=candidates, restricted=True)
        return self._relax(level, accuracy)[0]

    def measure(self, accuracy: float) -> Measurement:
        """Measure ``A`` as it stands, with solves of this accuracy, and renew the free set."""
        collected = FreePairs(self.policy, len(self.free.rows))
        self.free = self.free.take(np.empty(0, np.intp))  # Releases its memory meanwhile.
        measured = measure_iterate(self.iterate, self.blocks, self._whole, accuracy, collected)
        if len(self.blocks) > 1:  # A lone block is inverted directly.
            least = self.policy.resolution(self.iterate.diagonal)
            check = measured.check._replace(optimality=max(measured.check.optimality, least))
            measured = measured._replace(check=check)
        self.free, self.optimality = measured.free, measured.check.optimality
        return measured

    def _relax(self, subproblem: Subproblem, accuracy: float) -> tuple[Swept, Entries]:
        """One sweep and one rescaling. Returns their figures, and the free pairs."""
        iterate = self.iterate
        collected, sums = FreePairs(self.policy, len(self.free.rows)), np.zeros(2)
        for block, before, after in sweep(
            iterate, self.blocks, subproblem, accuracy, self.policy.spare_bytes
        ):
            sums += _column_norms(block, before, subproblem.component.deviations)
            collected.add(after)
        optimality = float(sums[0] / sums[1])
        if not np.isfinite(optimality):
            raise Breakdown
        free = _rescale(iterate, collected.joined(), subproblem)
        objective = subproblem.linear(iterate, free) - iterate.logdet
        return Swept(iterate.size + 2 * len(free.value), objective, optimality), free


def _column_norms(block: Block, free: Entries, deviations: np.ndarray) -> tuple[float, float]:
    """The 1-norms of a block's columns of the subgradient and of ``A``, at unit variances."""
    scale = deviations[free.rows] * deviations[free.columns]
    copies = np.where(block.holds(free.rows), free.copies(), 1)
    return copies @ (np.abs(free.subgradient()) / scale), copies @ (np.abs(free.value) * scale)


def _rescale(iterate: PrimalIterate, free: Entries, subproblem: Subproblem) -> Entries:
    """Apply ``best_scaling`` to the iterate. Returns the free pairs with their new values."""
    support = free.take(free.value != 0)
    pairs = support.S * support.value + support.penalty * np.abs(support.value)
    diagonal = subproblem.diagonal_of_S(slice(None)) * iterate.diagonal
    factor = best_scaling(support.rows, support.columns, pairs, diagonal)
    iterate.rescale(factor)
    if not iterate.diagonal.max() < SINGULAR:
        raise UnboundedError
    return free._replace(value=free.value * factor[free.rows] * factor[free.columns])
