"""BCD-IC, Algorithm 2 of the paper, as a relaxation for the multilevel cycle."""

import numpy as np

from ..._reporting.history import History
from ..._runtime.memory import format_bytes
from ...multilevel import FreeSet
from .._linalg.precision import Precision
from .._problem.budget import PAIR_BYTES
from .._problem.component import SINGULAR, Check, Component, UnboundedError
from .._problem.options import Options
from .curvature import Curvature
from .entries import Candidates, Entries
from .gradient import FreeBlock, FreeSetFinder
from .halo import Breakdown
from .iterate import PrimalIterate
from .newton import line_search, newton_direction
from .rescaling import best_scaling

_WORKER_BYTES = 600  # For each variable that a halo reaches,
_WORKER_EDGE_BYTES = 50  # and for each pair.
_LOOSEST, _TIGHTEST = 1e-3, 1e-13  # Of the solves.
_SWEEP_SHARE = 0.1  # The share of a sweep's expected residual that the solves' errors may make,
_CHECK_SHARE = 0.04  # and the share of tol in a check.
_LOGDET_SHARE = 1e-5  # The share of tol by which a log-determinant may be off, for each variable.


class BlockDescent:
    """Holds ``A``, and relaxes it block by block on all entries or on a level's."""

    def __init__(
        self, component: Component, bounds: np.ndarray, options: Options, careful: bool = False
    ) -> None:
        self.component, self.bounds, self.options = component, bounds, options
        self.careful = careful
        self.history = History()
        halo = _WORKER_BYTES * component.size + _WORKER_EDGE_BYTES * len(
            component.screened_pairs.rows
        )
        width = int(np.clip(options.budget / 4 // halo, 1, options.width))
        self.iterate = PrimalIterate(component.start or Precision.identity(component.size), width)
        self.finder = FreeSetFinder(component, self.iterate, bounds)
        self.residual = 1.0
        """As the last pass over all entries met it, each block before its update."""

        self.met = 1.0
        """The same for the last sweep, on its level."""

        self.missing = np.inf
        """The largest violation by an entry that is zero, in the last check."""

        rows, columns, S, _ = component.screened_pairs
        S, penalty = S.astype(np.float64), component.penalties(rows, columns)
        self.free = Entries(rows, columns, S, penalty, np.zeros(len(S)), S)
        """The off-diagonal free set of that pass."""

        self.objective = float(component.size)

    def free_set(self) -> FreeSet:
        free = self.free
        excess = np.maximum(np.abs(free.gradient) - free.penalty, 0)
        return FreeSet(np.arange(len(excess)), free.value != 0, excess)

    def relax(self, variables: np.ndarray | None, level: int) -> bool:
        """One sweep of BCD-IC, over the free entries among ``variables``."""
        candidates = None
        if variables is not None:
            rows, columns, S = (field[variables] for field in self.free[:3])
            candidates = Candidates(rows, columns, S, self.bounds)
        self._set_accuracy(_SWEEP_SHARE * max(self.residual / 10, self.options.tol))
        tally = _Tally(self)
        for index in range(len(self.bounds) - 1):
            if candidates is None:
                block = self.finder.search(index)
            else:
                block = self.finder.restrict(index, candidates)
            tally.add(block, self._update(block))

        free = self._rescale(tally.free_set())
        self.objective = self._linear(free) - self.iterate.logdet
        self.met = tally.violation / tally.norm
        if candidates is None:
            self.free, self.residual = free, self.met
        n_free = self.component.size + 2 * len(free.value)
        self.history.record(level, n_free, self.iterate.n_nonzero, self.objective)
        return True

    def _update(self, block: FreeBlock) -> Entries:
        """A Newton step on one block. Returns its entries with their new values."""
        entries, alone = block.entries, len(self.bounds) == 2
        curvature = Curvature(self.iterate, block, self.finder.position, self.options.budget / 4)
        # Other blocks will move too, so only a block that is alone repays a precise direction.
        forcing, max_iter = (0.02, 500) if alone else (0.1, 60)
        direction, norm_squared = newton_direction(entries, curvature, forcing, max_iter)
        length, gain = line_search(entries, curvature, direction, norm_squared)
        entries = entries._replace(value=entries.value + length * direction)
        self.iterate.replace(block.start, block.stop, curvature.neighbours, entries)
        self.iterate.logdet += gain
        return entries

    def check(self) -> Check:
        """Measure ``A`` as it stands, by a pass that changes nothing. It renews the free set."""
        self._set_accuracy(_CHECK_SHARE * self.options.tol)
        tally = _Tally(self)
        for index in range(len(self.bounds) - 1):
            block = self.finder.search(index)
            tally.add(block, block.entries)
        self.free, self.residual = tally.free_set(), tally.violation / tally.norm
        self.missing = tally.missing
        check = Check(self.residual, tally.excess, self._linear(self.free), self.iterate.logdet)
        self.objective = check.objective
        return check

    def certify(self, check: Check) -> Check:
        """A check of ``A`` with its log-determinant made afresh, and not summed from steps."""
        self.iterate.refresh_logdet(_LOGDET_SHARE * self.options.tol)
        check = check._replace(logdet=self.iterate.logdet)
        self.objective = check.objective
        return check

    def _set_accuracy(self, error: float) -> None:
        """Have the solves add about ``error`` to the residual."""
        iterate = self.iterate
        amplification = iterate.diagonal.mean() * np.mean(self.component.deviations**-2)
        accuracy = min(error / amplification, _LOOSEST / iterate.diagonal.max())
        iterate.accuracy = max(min(accuracy, 1e-10 if self.careful else _LOOSEST), _TIGHTEST)

    def _linear(self, free: Entries) -> float:
        """``tr(S A)`` and the problem's own penalty, whichever is in force."""
        pairs = free.S @ free.value + free.penalty @ np.abs(free.value) / self.finder.share
        return float(self.iterate.diagonal.sum() + 2 * pairs)

    def _rescale(self, free: Entries) -> Entries:
        iterate, support = self.iterate, free.take(free.value != 0)
        pairs = support.S * support.value + support.penalty * np.abs(support.value)
        diagonal = self.finder.diagonal_of_S(slice(None)) * iterate.diagonal
        factor = best_scaling(support.rows, support.columns, pairs, diagonal)
        iterate.rescale(factor)
        if not iterate.diagonal.max() < SINGULAR:
            raise UnboundedError
        return free._replace(value=free.value * factor[free.rows] * factor[free.columns])


class _Tally:
    """What a pass over the blocks has met."""

    def __init__(self, descent: BlockDescent) -> None:
        self.descent = descent
        self.violation = self.norm = self.excess = self.missing = 0.0
        self.parts: list[Entries] = []
        self.count = 0

    def add(self, block: FreeBlock, updated: Entries) -> None:
        entries, deviations = block.entries, self.descent.component.deviations
        diagonal, budget = self.descent.iterate.diagonal, self.descent.options.budget
        rows, columns = entries.rows, entries.columns
        # An entry outside the block has its mirror image counted by the block at its other end.
        copies = np.where((block.start <= rows) & (rows < columns), 2, 1)
        violations, scale = entries.violations(), deviations[rows] * deviations[columns]
        self.violation += copies @ (violations / scale)
        self.norm += copies @ (np.abs(entries.value) * scale)
        self.excess += copies @ (violations**2 * diagonal[rows] * diagonal[columns])
        self.missing = violations.max(initial=self.missing, where=entries.value == 0)
        self.parts.append(updated.take(rows < columns))  # The later block has the last word.
        self.count += len(self.parts[-1].rows)
        if PAIR_BYTES * self.count > max(budget, PAIR_BYTES * len(self.descent.free.rows)):
            raise MemoryError(
                f"The free set has passed {self.count} pairs, which need more than the "
                f"{format_bytes(budget)} that max_memory allows. Use a larger alpha, or "
                "acceleration='multilevel', or raise max_memory."
            )

    def free_set(self) -> Entries:
        if not np.isfinite(self.violation):
            raise Breakdown
        return Entries.join(self.parts)
