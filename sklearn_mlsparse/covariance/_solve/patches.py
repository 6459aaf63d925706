"""A start for a large local component, pieced together from overlapping dense problems.

A variable's regression on the others hardly depends on those beyond its screened pairs. So the
column relaxation on a patch, a part of the graph with its neighbours, nearly gives the part's
columns of the precision, for a fraction of the cost of BCD-IC. Nothing rests on it: BCD-IC checks
the result, and goes on from there or starts afresh.

The patches cost less than one sweep of BCD-IC, so they also replace a warm start, such as the last
solution on a path, unless that may need no sweep at all.
"""

import numpy as np
import scipy.sparse as sp

from .._dual.iterate import DualIterate, symmetrised
from .._graph.partition import partition
from .._linalg.indexing import distinct
from .._linalg.precision import Precision
from .._problem.budget import dense_bytes
from .._problem.component import Component
from .._problem.options import Options
from .._problem.screened_pairs import ScreenedPairs

# The variables in a part. A larger part has relatively fewer neighbours, whose columns are solved
# and thrown away, but each of its columns costs more.
_PART_SIZE = 512
_PATCH_SIZE = 2500  # The most variables in a patch. Further neighbours are left out, to save time.
_MAX_SWEEPS = 12  # For each patch. More would refine a start that the patch's edge limits anyway.
_OMEGA = 1.2  # Over-relaxation. More saves sweeps, but can make the patch's W indefinite.
_FINEST_CHANGE = 5e-5  # The smallest change of a column of W that float32 sweeps can resolve.

_SAMPLED_ROWS = 64  # Of a warm start, to judge it. Each costs a few entries of S.
# A warm start is kept if its estimated optimality is under this share of tol. The estimate can be
# half of the truth, and a start that just fails its check costs more than the patches would.
_KEPT_OPTIMALITY = 0.25


def start_may_be_optimal(component: Component, options: Options) -> bool:
    """Estimate the start's optimality from a few of its rows, with no need for its inverse.

    ``W A = I``, so ``sum_j A_ij G_ij = sum_j (S_ij A_ij + penalty_ij |A_ij|) - 1``, where ``G`` is
    the subgradient. Another penalty, or other data, shows in those sums.
    """
    start = component.start
    if start is None:
        return False
    sampled = np.zeros(start.size, dtype=bool)
    sampled[:: -(-start.size // _SAMPLED_ROWS)] = True
    forward, backward = sampled[start.rows], sampled[start.columns]
    rows = np.append(start.rows[forward], start.columns[backward])
    columns = np.append(start.columns[forward], start.rows[backward])
    values = np.append(start.values[forward], start.values[backward])

    def row_sums(off_diagonal: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
        return (np.bincount(rows, off_diagonal, start.size) + diagonal)[sampled]

    terms = component.source.entries(rows, columns) * values
    terms += component.penalties(rows, columns) * np.abs(values)
    norms, lengths = row_sums(np.abs(values), start.diagonal), row_sums(np.ones(len(rows)), 1)
    typical_entries = np.abs(row_sums(terms, start.diagonal) - 1) / norms  # Of each row of G.
    return bool(typical_entries @ lengths <= _KEPT_OPTIMALITY * options.tol * norms.sum())


def patchwork(component: Component, graph: sp.csr_array, options: Options) -> Precision | None:
    """The start, which need not be positive definite, or None if a patch fails or cannot fit."""
    if dense_bytes(_PATCH_SIZE, 12) > options.budget:
        return None
    size, screened_pairs = component.size, component.screened_pairs
    values = sp.csr_array(
        (screened_pairs.values, (screened_pairs.rows, screened_pairs.columns)), shape=(size, size)
    )
    labels = partition(graph, -(-size // _PART_SIZE), options.seed)
    rng = np.random.default_rng(options.seed)
    variances, found = np.empty(size), []
    for part in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        neighbours = np.setdiff1d(distinct(graph[part].indices), part, assume_unique=True)
        members = rng.permutation(np.append(part, neighbours)[: max(_PATCH_SIZE, len(part))])
        inside = values[members][:, members].tocoo()
        own = ScreenedPairs(inside.row, inside.col, inside.data, screened_pairs.margin)
        dual = _solve_patch(component.restricted(members, own), options)
        if dual is None:
            return None
        in_part = labels[members] == labels[part[0]]
        rows, columns, coefs = dual.coefs.entries()
        kept = in_part[rows]
        found.append((members[rows[kept]], members[columns[kept]], coefs[kept]))
        variances[members[in_part]] = dual.variances[in_part]
    rows, columns, coefs = map(np.concatenate, zip(*found, strict=True))
    return symmetrised(rows, columns, coefs, variances)


def _solve_patch(patch: Component, options: Options) -> DualIterate | None:
    """The column relaxation's iterate once it has settled, or None if it became indefinite."""
    dual = DualIterate(patch, np.float32)
    dual.start_cold()
    for _ in range(_MAX_SWEEPS):
        change = dual.sweep(_OMEGA)
        if not change > max(options.tol / 2, _FINEST_CHANGE):
            break
    return dual if np.isfinite(change) else None
