"""Each variable's least-squares regression on its neighbours, and what it says about pairs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from ..._runtime.threads import check_interrupt
from .._linalg.indexing import CHUNK_ENTRIES
from .._linalg.precision import Precision
from .._problem.component import SINGULAR
from .._problem.problem import Problem
from .._problem.samples import Samples
from .._problem.sources import Source, submatrix

_RIDGE = 1e3 / SINGULAR  # Neighbours may copy each other.
_FEW_NEIGHBOURS = 16  # With more, a submatrix of S costs less than its entries one by one.


class Regressions(NamedTuple):
    """On the scale of correlations."""

    coefs: sp.csr_array
    """``coefs @ z`` are the residuals of a sample ``z``, so the diagonal is 1."""

    variances: np.ndarray
    """Of the residuals."""

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.coefs.indptr) - 1


def regress(problem: Problem, graph: Precision | sp.csr_array) -> Regressions:
    """A variable with more neighbours than half of the rank of ``S`` takes its strongest.

    As a matrix, the ``graph`` has the strengths of each variable's neighbours in its row.
    """
    size, links = problem.size, (graph.to_csr() if isinstance(graph, Precision) else graph).tocoo()
    owners, others, strengths = (own[links.row != links.col] for own in (*links.coords, links.data))
    others = others[np.lexsort((-np.abs(strengths), owners))]
    degrees = np.bincount(owners, minlength=size)
    starts = np.cumsum(degrees) - degrees
    if problem.singular:
        degrees = np.minimum(degrees, max(int(problem.rank) // 2, 1))
    everyone = np.arange(size)
    variances, entries = np.ones(size), [(np.ones(size), everyone, everyone)]
    for degree in np.unique(degrees[degrees > 0]).tolist():
        alike = np.flatnonzero(degrees == degree)
        for own in np.array_split(
            alike, min(1 + len(alike) * degree**2 // CHUNK_ENTRIES, len(alike))
        ):
            members = np.column_stack([others[starts[own, None] + np.arange(degree)], own])
            S = _submatrices(problem.source, members)
            coefs = np.linalg.solve(S[:, :-1, :-1] + _RIDGE * np.eye(degree), S[:, :-1, -1:])[
                ..., 0
            ]
            variances[own] = np.maximum(1 - (coefs * S[:, -1, :-1]).sum(axis=1), _RIDGE)
            entries.append((-coefs.ravel(), own.repeat(degree), members[:, :-1].ravel()))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return Regressions(sp.csr_array((values, (rows, columns)), (size, size)), variances)


def pseudo_misfit(problem: Problem, graph: Precision) -> float:
    """A stand-in for the misfit of the graph's unpenalised estimate, up to a constant.

    The likelihood of its strongest spanning forest has a closed form. The other edges add what they
    add to the pseudo-likelihood, which is halved because each counts at both of its ends. That is
    right for a false edge, and understates a true one.
    """
    unexplained = np.maximum(1 - problem.source.entries(graph.rows, graph.columns) ** 2, _RIDGE)
    forest = minimum_spanning_tree(sp.csr_array((unexplained, graph[:2]), (graph.size,) * 2))
    ratios = regress(problem, graph).variances / regress(problem, forest + forest.T).variances
    return float(np.log(forest.data).sum() + np.log(ratios).sum() / 2)


def _submatrices(source: Source, members: np.ndarray) -> np.ndarray:
    """The correlations within each row of ``members``."""
    count, width = members.shape
    if width > _FEW_NEIGHBOURS:
        return np.array([submatrix(source, own, own) for own in members])
    S, (i, j) = np.ones((count, width, width)), np.triu_indices(width, 1)
    entries = source.entries(members[:, i].ravel(), members[:, j].ravel())
    S[:, i, j] = S[:, j, i] = entries.reshape(count, -1)
    return S


class Rows(NamedTuple):
    """Samples without holes, and what standardises them."""

    X: Any
    shares: np.ndarray | None
    """The weights over their sum, or None if they are equal."""

    location: np.ndarray
    deviations: Any

    @classmethod
    def of(cls, samples: Samples, problem: Problem, model: Precision) -> "Rows":
        """For a ``problem`` on correlations. Holes get the means that its ``model`` expects."""
        assert problem.units is not None
        X, holes = samples.X, samples.holes
        if holes is not None:
            precision = model.scaled(1 / problem.units).to_csr()
            X = holes.filled(holes.condition(problem.location, precision).means)
        return cls(X, samples.shares, problem.location, problem.units)

    def blocks(self, variables: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The standardised ``variables`` of a few samples at a time, as columns, and their shares.

        ``width`` is how many numbers the caller makes of each sample.
        """
        X = self.X.tocsr() if sp.issparse(self.X) else self.X
        n_rows, step = X.shape[0], max(CHUNK_ENTRIES // max(width, len(variables), 1), 1)
        shares = np.full(n_rows, 1 / n_rows) if self.shares is None else self.shares
        for top in range(0, n_rows, step):
            check_interrupt()
            block = X[top : top + step][:, variables]
            block = (block.toarray() if sp.issparse(block) else block) - self.location[variables]
            yield (
                np.ascontiguousarray((block / self.deviations[variables]).T),
                shares[top : top + step],
            )


class PairStatistics(NamedTuple):
    partial_correlations: np.ndarray
    freedom: np.ndarray
    """The degrees of freedom that the regressions leave."""

    dispersions: np.ndarray
    """The variance of the estimate over that for Gaussian data, and at least 1. It is large where
    the estimate rests on a few rows."""

    @property
    def deviances(self) -> np.ndarray:
        """Chi-squared with one degree of freedom, for a pair that is not an edge."""
        return -np.log1p(-(self.partial_correlations**2)) * self.freedom / self.dispersions


def pair_statistics(
    data: Rows, regressions: Regressions, rows: np.ndarray, columns: np.ndarray, n_samples: float
) -> PairStatistics:
    """The partial correlations of Liu (2013), which correct those of the residuals.

    A pair's dispersion is ``var(uv) / (1 + mean(uv)^2)``. Here ``u`` and ``v`` are its residuals
    at unit variance, each with the other end's part put back, since that would hide an outlier.
    """
    if not len(rows):
        return PairStatistics(*np.empty((3, 0)))
    ends, index = np.unique(np.append(rows, columns), return_inverse=True)
    i, j = index.reshape(2, -1)
    coefs = regressions.coefs[ends]
    forth, back = coefs[i, columns], coefs[j, rows]
    used = np.unique(coefs.indices)
    coefs, squares = coefs[:, used], np.zeros(len(ends))
    products, fourth = np.zeros((2, len(i)))
    for block, shares in data.blocks(used, len(i)):
        residuals = coefs @ block
        first, second = residuals[i], residuals[j]
        squares += residuals**2 @ shares
        products += (first * second) @ shares
        fourth += (
            (first - forth[:, None] * second) * (second - back[:, None] * first)
        ) ** 2 @ shares
    one, other = np.maximum(squares[i], _RIDGE), np.maximum(squares[j], _RIDGE)
    uv = products * (1 + forth * back) - forth * other - back * one
    scale = (one - 2 * forth * products + forth**2 * other) * (
        other - 2 * back * products + back**2 * one
    )
    correlations = (products - back * one - forth * other) / np.sqrt(one * other)
    degrees = regressions.degrees
    return PairStatistics(
        np.clip(correlations, _RIDGE - 1, 1 - _RIDGE),
        np.maximum(n_samples - 2.5 - (degrees[rows] + degrees[columns]) / 2, 1),
        np.maximum((fourth - uv**2) / np.maximum(scale + uv**2, _RIDGE**2), 1),
    )
