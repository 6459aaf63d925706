"""A block's columns of ``W``, and from them its free set: the first half of a block's update."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import prompt_threads
from .._linalg.elimination import invert_corner
from .._linalg.indexing import distinct, from_keys, keys
from .._linalg.products import mirror_upper
from .._problem.component import Component
from .._problem.screened_pairs import LARGEST_ROOT
from .._problem.sources import submatrix
from .._screening.tiles import exceeding
from .entries import Candidates, Entries
from .halo import BATCH_SIZE, Breakdown
from .iterate import PrimalIterate

_FLOPS_PER_VISIT = 80  # Dense arithmetic that takes as long as a batch's visit to a row or entry.


class Columns(NamedTuple):
    """Parts of ``W`` for a block ``I``, with widths padded to whole batches."""

    rows: np.ndarray
    """``I``, and then other variables."""

    W: np.ndarray
    """``W[rows, I]``."""

    outer: np.ndarray | None = None
    """``W[rows, the others]``, where it came for free."""


class FreeBlock(NamedTuple):
    """The free entries in a block's columns, sorted by column. Inside it, ``row <= column``."""

    start: int
    stop: int
    entries: Entries
    columns: Columns


class FreeSetFinder:
    def __init__(self, component: Component, iterate: PrimalIterate, bounds: np.ndarray) -> None:
        self.component, self.iterate, self.bounds = component, iterate, bounds
        self.share = 1.0
        """The multiple of the penalty that is in force."""

        self.parts: np.ndarray | None = None
        """Labels. A pair whose ends have different ones does not become free."""

        self.position = np.zeros(component.size, np.int32)
        rows, columns = component.screened_pairs.rows, component.screened_pairs.columns
        if (
            component.penalty_weights is not None
        ):  # A search at the plain penalty would miss cheap pairs.
            more_rows, more_columns, penalty_weights = component.penalty_weights.listed()
            cheap = (more_rows < more_columns) & (penalty_weights < 1)
            rows, columns = (
                np.append(rows, more_rows[cheap]),
                np.append(columns, more_columns[cheap]),
            )
        rows, columns = rows.astype(np.int32), columns.astype(np.int32)
        self.seeds = Candidates(rows, columns, np.zeros(len(rows)), bounds)

    def diagonal_of_S(self, variables: np.ndarray | slice) -> np.ndarray:
        """With the diagonal's penalty added."""
        variances = self.component.deviations[variables] ** 2
        return 1 + (self.share - 1) * (1 - variances)

    def search(self, index: int) -> FreeBlock:
        """The free set among all of the block's entries.

        Where ``W`` is zero, only a screened pair can be free. ``S`` is computed for those, and for
        the rows that the solves reached.
        """
        start, stop = self.bounds[index : index + 2]
        own = np.arange(start, stop, dtype=np.int32)
        support = self.iterate.support(start, stop)
        known, (seed_rows, seed_columns, _) = support[0], self.seeds.of(index)
        rows = _with_neighbours(own, np.concatenate([seed_rows, from_keys(known)[0]]))
        if len(own) == self.iterate.size:
            columns = self._by_schur_complement(own, rows)
        else:
            columns = Columns(*self.iterate.inverse_columns(own, rows, extend=True))

        W = columns.W[:, : len(own)]
        gradient = submatrix(self.component.source, columns.rows, own, W.dtype)
        gradient -= W
        roots = np.minimum(self.component.roots[columns.rows], LARGEST_ROOT).astype(W.dtype)
        rows, found = exceeding(gradient, roots * W.dtype.type(self.share), roots[: len(own)], 0)
        kept = (rows < found) | (rows >= len(own))
        free = [known, keys(columns.rows[rows[kept]], own[found[kept]])]
        if self.component.penalty_weights is not None:
            free.append(keys(seed_rows, seed_columns))
        rows, found = from_keys(distinct(np.concatenate(free)))

        self.position[columns.rows] = np.arange(len(columns.rows))
        at = self.position[rows], found - start
        S = gradient[at].astype(np.float64) + W[at]
        return self._free(start, stop, (rows, found, S), support, columns)

    def restrict(self, index: int, candidates: Candidates) -> FreeBlock:
        """The free set among ``candidates``, which hold the support."""
        start, stop = self.bounds[index : index + 2]
        own = np.arange(start, stop, dtype=np.int32)
        listed = candidates.of(index)
        rows = _with_neighbours(own, listed[0])
        # The shortcut needs accurate solves for the neighbours, and 2.3 len(own)^3 flops.
        saved = self.iterate.solver.work * _FLOPS_PER_VISIT / BATCH_SIZE
        if len(own) == self.iterate.size or (
            len(rows) <= 2 * len(own) and saved > 3 * len(own) ** 2
        ):
            columns = self._by_schur_complement(own, rows)
        else:
            columns = Columns(*self.iterate.inverse_columns(own, rows))
        self.position[rows] = np.arange(len(rows))
        return self._free(start, stop, listed, self.iterate.support(start, stop), columns)

    def _by_schur_complement(self, own: np.ndarray, rows: np.ndarray) -> Columns:
        """``W_11 = inv(A_11) (I - A_12 W_21)``, so only the neighbours' columns are solved for."""
        iterate, count, start = self.iterate, len(own), int(own[0])
        W = np.zeros((len(rows), padded(count)), iterate.dtype)
        inverse, outer = iterate.diagonal_block(start, start + count), None
        if not np.isfinite(invert_corner(inverse, 0, prompt_threads())):
            raise Breakdown
        mirror_upper(inverse, 0, 1)
        W[:count, :count] = inverse
        if len(rows) > count:
            outer = iterate.inverse_columns(rows[count:], rows)[1]
            W[count:, :count] = outer[:count, : len(rows) - count].T
            i, j, values = iterate.off_diagonal.entries(start, start + count)
            out = (j < start) | (j >= start + count)
            at = i[out] - start, rows[count:].searchsorted(j[out])
            coupling = sp.csr_array((values[out], at), (count, len(rows) - count))
            W[:count] -= (coupling.T @ inverse).T.astype(W.dtype) @ W[count:]
        return Columns(rows, W, outer)

    def _free(
        self, start: int, stop: int, listed: tuple, support: tuple, columns: Columns
    ) -> FreeBlock:
        rows, own, S = listed
        diagonal = rows == own
        S[diagonal] = self.diagonal_of_S(slice(start, stop))
        penalty = self.share * self.component.penalties(rows, own)
        penalty[diagonal] = 0
        value = np.zeros(len(rows))
        value[keys(rows, own).searchsorted(support[0])] = support[1]
        gradient = S - columns.W[self.position[rows], own - start]
        wanted = np.abs(gradient) > penalty
        if self.parts is not None:
            wanted &= self.parts[rows] == self.parts[own]
        entries = Entries(rows, own, S, penalty, value, gradient).take(wanted | (value != 0))
        return FreeBlock(start, stop, entries, columns)


def padded(count: int) -> int:
    return -(-count // BATCH_SIZE) * BATCH_SIZE


def neighbours_in(start: int, stop: int, rows: np.ndarray) -> np.ndarray:
    """The distinct ``rows`` outside a block, sorted."""
    return distinct(rows[(rows < start) | (rows >= stop)])


def _with_neighbours(own: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.concatenate([own, neighbours_in(own[0], own[-1] + 1, rows)])
