"""A coarse level as a problem of its own, so that its cost follows its size.

Much of a sweep's cost is for each variable, however few its pairs. A variable with no pair in the
level is independent of the others there, and its best diagonal entry is 1, so it is left out.
"""

from dataclasses import replace

import numpy as np

from .._linalg.indexing import distinct
from .._linalg.precision import Precision
from .blocks import Block
from .entries import Candidates, Entries
from .free_set import Subproblem
from .iterate import PrimalIterate
from .policy import Policy, compaction_pays
from .solves.sides import positions


class Level:
    """The ``iterate``, ``blocks`` and ``subproblem`` with which to sweep over some pairs."""

    def __init__(
        self,
        iterate: PrimalIterate,
        blocks: list[Block],
        whole: Subproblem,
        pairs: Entries,
        policy: Policy,
    ) -> None:
        """``pairs`` must include the support."""
        rows, columns, component = pairs.rows, pairs.columns, whole.component
        self._whole, self.iterate, self.blocks = iterate, iterate, blocks
        self._linked = linked = distinct(np.append(rows, columns)).astype(np.int32)
        if compaction_pays(len(linked), iterate.size):
            A = iterate.precision()
            ends = positions(A.rows, linked), positions(A.columns, linked)
            start = Precision(*ends, A.values, A.diagonal[linked])
            logdet = iterate.logdet - np.log(np.delete(A.diagonal, linked)).sum()
            self.iterate = PrimalIterate(start, policy.n_workers(), float(logdet))
            self.blocks = _merged(blocks, linked)
            rows, columns = positions(rows, linked), positions(columns, linked)
            component = component.restricted(linked, component.screened_pairs.take(slice(0)))
        candidates = Candidates(rows, columns, pairs.S, self.blocks)
        self.subproblem = replace(
            whole, component=component, candidates=candidates, restricted=True
        )

    def write_back(self) -> None:
        """Bring the whole problem's iterate up to date with this level's."""
        whole, linked = self._whole, self._linked
        if self.iterate is not whole:
            A, diagonal = self.iterate.precision(), np.ones(whole.size)
            diagonal[linked] = A.diagonal
            embedded = Precision(linked[A.rows], linked[A.columns], A.values, diagonal)
            whole.update(Block(0, whole.size), embedded, self.iterate.logdet - whole.logdet)


def _merged(blocks: list[Block], linked: np.ndarray) -> list[Block]:
    """The blocks' linked variables, with runs of them joined while no block grows by it."""
    stops = linked.searchsorted(np.array([block.stop for block in blocks], np.int32)).tolist()
    merged, start, last_stop, limit = [], 0, 0, blocks[0].size
    for block, stop in zip(blocks, stops, strict=True):
        limit = min(limit, block.size)
        if stop - start > limit:
            merged.append(Block(start, last_stop))
            start, limit = last_stop, block.size
        last_stop = stop
    return [block for block in [*merged, Block(start, last_stop)] if block.size]
