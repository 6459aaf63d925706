"""A start for the unpenalised estimate on a graph, which is usually that estimate already.

With no penalty the column relaxation needs no lasso and meets no bounds, so it can be over-relaxed
far more boldly. On strongly correlated data that takes a tenth of the sweeps. The general solver
checks the result and goes on from it. Left to itself, it may not converge within ``max_iter``.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._dual.pace import better_omega
from .._linalg.precision import Precision
from .._problem.component import SINGULAR
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.sources import submatrix
from .regressions import sweep

_FEW_LEAVES = 0.01  # As a share of the edges. A long chain would lose two in each round.
_SMALLEST = 12  # Variables. The general solver does a smaller component in less than a Python call.
# A component of more variables gets a dense W only if typical pairs in it have a squared
# correlation of this much beyond noise. Otherwise W decays, and block descent is the faster.
_ALWAYS_DENSE, _FAR_REACHING = 2500, 0.01
# The sweeps end once they change a column by this share of tol, in the 2-norm. The residual is
# about as large as that change, and a start that just fails its check would cost many slow sweeps.
_CHANGE_SHARE = 0.1
_WINDOW = 4  # Sweeps over which a rate is measured. Fewer adapt sooner, but to more noise.


def completed_start(problem: Problem, graph: sp.csr_array, options: Options) -> Precision | None:
    """On the scale of correlations. Components that are left to the general solver get no edges.

    ``graph`` is symmetric, with an empty diagonal.
    """
    graph, (rows, columns) = _without_trees(graph)
    squares = np.minimum(
        (correlations := problem.source.entries(rows, columns)) ** 2, 1 - 1 / SINGULAR
    )
    gains = np.bincount(np.append(rows, columns), np.tile(squares / (1 - squares), 2), problem.size)
    # An edge of a tree adds to the rest what it would add to the identity.
    found = [(rows, columns, correlations / (squares - 1))]
    labels, degrees = connected_components(graph, directed=False)[1], np.diff(graph.indptr)
    sizes = np.bincount(labels)
    # From a singular S, a column can be relaxed only once its neighbours are independent. Each step
    # adds to the rank, so those with few neighbours go first.
    order, ends = np.lexsort((degrees, labels)), np.cumsum(sizes)
    variances = np.ones(problem.size)
    for label in np.flatnonzero(sizes >= _SMALLEST):
        members = order[ends[label] - sizes[label] : ends[label]]
        if not _suits_dense(problem, members, options):
            continue
        own, W = graph[members][:, members], submatrix(problem.source, members, members)
        if regressions := _relax(W, own, options):
            coefs, variances[members] = regressions
            rows = members.repeat(degrees[members])
            found.append((rows, members[own.indices], coefs / variances[rows] / -2))
        else:
            return None
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    return Precision.summed(rows, columns, values, 1 / variances + gains)


def _without_trees(graph: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """Strip off leaves, for as long as they are many. Returns what is left, and their edges."""
    edges = np.array(sp.triu(graph).nonzero())
    kept = np.ones(edges.shape[1], bool)
    while True:
        degrees = np.bincount(edges[:, kept].ravel(), minlength=graph.shape[0])
        leaves = kept & (degrees[edges].min(axis=0) == 1)
        if leaves.sum() <= _FEW_LEAVES * kept.sum():
            half = sp.csr_array((np.ones(kept.sum()), edges[:, kept]), graph.shape)
            return half + half.T, edges[:, ~kept]
        kept &= ~leaves


def _suits_dense(problem: Problem, members: np.ndarray, options: Options) -> bool:
    if 8 * len(members) ** 2 > options.budget / 2:
        return False
    if len(members) <= _ALWAYS_DENSE:
        return True
    rows, columns = np.random.default_rng(0).permutation(members)[:_ALWAYS_DENSE].reshape(2, -1)
    noise = 1 / problem.rank
    return bool(np.mean(problem.source.entries(rows, columns) ** 2) > noise + _FAR_REACHING)


def _relax(
    W: np.ndarray, graph: sp.csr_array, options: Options
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each variable's coefficients and residual variance, or None if some regression has none."""
    np.fill_diagonal(W, 1)
    arrays = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
    coefs, variances = np.empty(graph.nnz), np.empty(len(W))
    omega, changes, n_skipped = 1.0, [], len(W)
    for _ in range(options.max_iter):
        before = n_skipped
        squares, n_skipped = sweep(
            W, *arrays, coefs, variances, omega=omega, least_variance=1 / SINGULAR
        )
        if not np.isfinite(squares) or n_skipped >= max(before, 1):
            return None
        if n_skipped:
            continue
        changes.append((squares / len(W)) ** 0.5)
        if changes[-1] <= _CHANGE_SHARE * options.tol:
            break
        if len(changes) > _WINDOW:
            omega = better_omega(omega, (changes[-1] / changes[0]) ** (1 / _WINDOW))
            del changes[:-1]
    return None if n_skipped else (coefs, variances)
