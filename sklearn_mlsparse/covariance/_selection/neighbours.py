"""Each variable's least-squares regression on its neighbours, and what it says about pairs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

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


def regress(problem: Problem, graph: Precision) -> Regressions:
    """A variable with more neighbours than half of the rank of ``S`` takes its strongest."""
    size = problem.size
    owners, others = np.append(graph.rows, graph.columns), np.append(graph.columns, graph.rows)
    order = np.lexsort((-np.abs(np.tile(graph.values, 2)), owners))
    degrees = np.bincount(owners, minlength=size)
    others, starts = others[order], np.cumsum(degrees) - degrees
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
    deviations: np.ndarray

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
