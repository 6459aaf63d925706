"""A block's columns of ``W``, and from them its free set: the first two lines of its update."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.indexing import distinct, from_keys, keys
from .._problem.component import Component
from .._problem.penalty_weights import weighted
from .._problem.screened_pairs import LARGEST_ROOT
from .._problem.sources import submatrix
from .._screening.tiles import exceeding
from .blocks import Block
from .entries import Candidates, Entries
from .iterate import PrimalIterate, float_type, inverted
from .policy import Policy
from .solves.sides import padded, positions


class Columns(NamedTuple):
    """Parts of ``W`` for a block ``I``, with widths padded to whole batches."""

    rows: np.ndarray
    """``I``, and then other variables."""

    W: np.ndarray
    """``W[rows, I]``."""


@dataclass(frozen=True)
class Subproblem:
    """What one sweep minimises: the component's objective, perhaps restricted or modified."""

    component: Component
    candidates: Candidates
    """If ``restricted``, the only entries that may be non-zero: the paper's ``C_l``. Otherwise,
    those of ``likely_pairs``."""

    restricted: bool = False
    penalty_scale: float = 1.0
    """A factor on the penalty, for continuation."""

    parts: np.ndarray | None = None
    """Labels, for divide and conquer. A pair whose ends have different ones stays zero."""

    def diagonal_of_S(self, variables: np.ndarray | slice) -> np.ndarray:
        """With the diagonal's penalty added. At the problem's own penalty it is 1."""
        variances = self.component.deviations[variables] ** 2
        return 1 + (self.penalty_scale - 1) * (1 - variances)

    def linear(self, iterate: PrimalIterate, pairs: Entries) -> float:
        """``tr(S A)`` plus the problem's own penalty, from this subproblem's free ``pairs``."""
        total = pairs.S @ pairs.value + pairs.penalty @ np.abs(pairs.value) / self.penalty_scale
        return float(iterate.diagonal.sum() + 2 * total)


class FreePairs:
    """Collects the free pairs that a pass over the blocks finds, within the memory budget."""

    def __init__(self, policy: Policy, n_before: int) -> None:
        self._policy, self._n_before, self._count = policy, n_before, 0
        self._parts: list[Entries] = []

    def add(self, free: Entries) -> None:
        """A pair is taken from the later of its two blocks, which has its final value."""
        self._parts.append(free.take(free.rows < free.columns))
        self._count += len(self._parts[-1].rows)
        self._policy.require_room(self._count, self._n_before)

    def joined(self) -> Entries:
        parts, self._parts = self._parts, []
        return Entries.join(parts)


def likely_pairs(component: Component, blocks: list[Block]) -> Candidates:
    """The pairs that can be free even where ``W`` is zero, or that a search could miss.

    The first are the screened pairs. The others have less than the plain penalty, which is what
    the search compares with. Their ``S`` is left at zero, since the search computes it.
    """
    rows, columns = component.screened_pairs.rows, component.screened_pairs.columns
    if component.penalty_weights is not None:
        more_rows, more_columns, penalty_weights = component.penalty_weights.listed()
        cheap = (more_rows < more_columns) & (penalty_weights < component.penalty_weights.others)
        rows, columns = np.append(rows, more_rows[cheap]), np.append(columns, more_columns[cheap])
    return Candidates(rows.astype(np.int32), columns.astype(np.int32), np.zeros(len(rows)), blocks)


def inverse_columns(
    iterate: PrimalIterate, block: Block, subproblem: Subproblem, accuracy: float
) -> Columns:
    """The block's columns of ``W``, on every row where ``subproblem`` can have a free entry."""
    if block.size == iterate.size:  # A lone block is inverted directly.
        W = np.zeros((block.size, padded(block.size)), float_type(accuracy))
        W[:, : block.size] = inverted(iterate.diagonal_block(block))[0]
        return Columns(block.variables, W)
    linked = subproblem.candidates.of(block)[0]
    if not subproblem.restricted:  # A restricted level's candidates hold the support already.
        linked = np.concatenate([linked, iterate.off_diagonal.entries(*block)[1]])
    rows = np.concatenate([block.variables, block.outside(linked)])
    return Columns(*iterate.solve_block(block, rows, accuracy, extend=not subproblem.restricted))


def free_entries(
    iterate: PrimalIterate, block: Block, subproblem: Subproblem, inverse: Columns
) -> Entries:
    """The block's entries that are non-zero, or whose gradient exceeds their penalty."""
    support, support_values = iterate.support(block)
    if subproblem.restricted:
        rows, columns, S = subproblem.candidates.of(block)
    else:
        rows, columns, S = _search(block, subproblem, inverse, support)
    diagonal = rows == columns
    S[diagonal] = subproblem.diagonal_of_S(slice(*block))
    penalty = subproblem.penalty_scale * subproblem.component.penalties(rows, columns)
    penalty[diagonal] = 0
    value = np.zeros(len(rows))
    value[keys(rows, columns).searchsorted(support)] = support_values
    gradient = S - inverse.W[positions(rows, inverse.rows), columns - block.start]
    violates = np.abs(gradient) > penalty
    if subproblem.parts is not None:
        violates &= subproblem.parts[rows] == subproblem.parts[columns]
    return Entries(rows, columns, S, penalty, value, gradient).take(violates | (value != 0))


def _search(
    block: Block, subproblem: Subproblem, inverse: Columns, support: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``(rows, columns, S)`` of the entries that may be free, out of all of the block's.

    Where ``W`` is zero only a screened pair can be free, so ``S`` is computed on the rows of
    ``inverse`` alone.
    """
    component, own, W = subproblem.component, block.variables, inverse.W[:, : block.size]
    gradient = submatrix(component.source, inverse.rows, own, W.dtype)
    gradient -= W
    others = component.penalty_weights.others if component.penalty_weights else 1.0
    roots = weighted(component.roots[inverse.rows], np.sqrt(others))
    roots = np.minimum(roots, LARGEST_ROOT).astype(W.dtype)
    i, j = exceeding(
        gradient,
        row_roots=roots * W.dtype.type(subproblem.penalty_scale),
        column_roots=roots[: block.size],
        margin=0,
    )
    once = (i < j) | (i >= block.size)
    found = [support, keys(inverse.rows[i[once]], own[j[once]])]
    if component.penalty_weights is not None:
        found.append(keys(*subproblem.candidates.of(block)[:2]))
    rows, columns = from_keys(distinct(np.concatenate(found)))
    at = positions(rows, inverse.rows), columns - block.start
    return rows, columns, gradient[at].astype(np.float64) + W[at]
