"""BCD-IC, Algorithm 2 of the paper, as a relaxation for the multilevel cycle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...multilevel import FreeSet
from .._linalg.precision import Precision
from .._problem.component import SINGULAR, Check, Component, UnboundedError
from .blocks import Block
from .curvature import Neighbourhood, block_curvature
from .entries import Candidates, Entries
from .free_set import Subproblem, free_entries, inverse_columns, likely_pairs
from .iterate import PrimalIterate
from .newton import line_search, newton_direction
from .policy import LOGDET_ERROR, Policy, newton_effort
from .rescaling import best_scaling
from .solves.halo import Breakdown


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
        curvature = block_curvature(iterate, around, inverse, accuracy, spare_bytes)
        # Find the Newton direction.
        direction, norm_squared = newton_direction(free, curvature, effort)
        # Update the solution by a line search.
        length, logdet_change = line_search(free, curvature, direction, norm_squared)
        updated = free._replace(value=free.value + length * direction)
        iterate.update(block, updated, logdet_change)
        yield block, free, updated


class Swept(NamedTuple):
    """The figures of one sweep."""

    n_free: int
    objective: float
    """After the sweep, and at the problem's own penalty."""

    optimality: float
    """Of the subproblem, with each block as it was just before its update."""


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

    def relax(
        self,
        variables: np.ndarray | None,
        penalty_scale: float = 1.0,
        parts: np.ndarray | None = None,
    ) -> Swept:
        """Sweep over ``variables`` from ``free_set``, or over all entries, and then rescale."""
        iterate, policy = self.iterate, self.policy
        subproblem = replace(self._whole, penalty_scale=penalty_scale, parts=parts)
        if variables is not None:
            rows, columns, S = (field[variables] for field in self.free[:3])
            candidates = Candidates(rows, columns, S, self.blocks)
            subproblem = replace(subproblem, candidates=candidates, restricted=True)
        accuracy = policy.sweep_accuracy(iterate.diagonal, self.optimality)
        tally = _Tally(self)
        for step in sweep(iterate, self.blocks, subproblem, accuracy, policy.spare_bytes):
            tally.add(*step)
        free = self._rescale(tally.free_set(), subproblem)
        optimality = tally.violation / tally.norm
        if variables is None:
            self.free, self.optimality = free, optimality
        objective = self._linear(free, penalty_scale) - iterate.logdet
        return Swept(iterate.size + 2 * len(free.value), objective, optimality)

    def check(self) -> tuple[Check, float]:
        """Measure ``A`` by a pass that leaves it as it is, and renew the free set.

        Also returns the largest subgradient at an entry that is zero.
        """
        iterate, accuracy = self.iterate, self.policy.check_accuracy(self.iterate.diagonal)
        tally = _Tally(self)
        for block in self.blocks:
            inverse = inverse_columns(iterate, block, self._whole, accuracy)
            free = free_entries(iterate, block, self._whole, inverse)
            tally.add(block, free, free)
        self.free, self.optimality = tally.free_set(), tally.violation / tally.norm
        check = Check(self.optimality, tally.excess, self._linear(self.free), iterate.logdet)
        return check, tally.missing

    def certify(self, check: Check) -> Check:
        """``check`` with its log-determinant computed afresh, and not summed over the steps."""
        self.iterate.refresh_logdet(LOGDET_ERROR * self.policy.options.tol)
        return check._replace(logdet=self.iterate.logdet)

    def _linear(self, free: Entries, penalty_scale: float = 1.0) -> float:
        """``tr(S A)`` plus the problem's own penalty, from entries that carry a scaled one."""
        pairs = free.S @ free.value + free.penalty @ np.abs(free.value) / penalty_scale
        return float(self.iterate.diagonal.sum() + 2 * pairs)

    def _rescale(self, free: Entries, subproblem: Subproblem) -> Entries:
        iterate, support = self.iterate, free.take(free.value != 0)
        pairs = support.S * support.value + support.penalty * np.abs(support.value)
        diagonal = subproblem.diagonal_of_S(slice(None)) * iterate.diagonal
        factor = best_scaling(support.rows, support.columns, pairs, diagonal)
        iterate.rescale(factor)
        if not iterate.diagonal.max() < SINGULAR:
            raise UnboundedError
        return free._replace(value=free.value * factor[free.rows] * factor[free.columns])


class _Tally:
    """Sums over the free entries that a pass over the blocks has seen."""

    def __init__(self, descent: BlockDescent) -> None:
        self.descent = descent
        self.violation = self.norm = self.excess = self.missing = 0.0
        self.parts: list[Entries] = []
        self.count = 0

    def add(self, block: Block, free: Entries, updated: Entries) -> None:
        deviations, diagonal = self.descent.component.deviations, self.descent.iterate.diagonal
        rows, columns = free.rows, free.columns
        # An entry outside the block has its mirror image counted by the block at its other end.
        copies = np.where((block.start <= rows) & (rows < columns), 2, 1)
        violations, scale = np.abs(free.subgradient()), deviations[rows] * deviations[columns]
        self.violation += copies @ (violations / scale)
        self.norm += copies @ (np.abs(free.value) * scale)
        self.excess += copies @ (violations**2 * diagonal[rows] * diagonal[columns])
        self.missing = violations.max(initial=self.missing, where=free.value == 0)
        self.parts.append(updated.take(rows < columns))  # The later of a pair's blocks lists it.
        self.count += len(self.parts[-1].rows)
        self.descent.policy.require_room(self.count, len(self.descent.free.rows))

    def free_set(self) -> Entries:
        if not np.isfinite(self.violation):
            raise Breakdown
        return Entries.join(self.parts)
