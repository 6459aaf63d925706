"""The dense matrices of one piece of the joint problem: their start, a sweep, and the check.

Each group is scaled to unit variances. The units and the penalty are then in the *gains*,
``deviation * sqrt(share / alpha)`` for each group and variable: a pair's gradient, times the gains
of its two ends, is measured against ``l1_ratio`` and ``1 - l1_ratio``. Arrays start with the group.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.threads import check_interrupt, prompt_threads
from .._dual.checking import inversion_noise
from .._linalg.indexing import CHUNK_ENTRIES, distinct, from_keys, pair_keys
from .._linalg.inverse import invert
from .._linalg.optimality import measure
from .._linalg.precision import Precision
from .._problem.component import Check
from .._problem.sources import Source
from .sweeps import sweep

_ROOM = 128  # For further neighbours of a column. Less would break off more sweeps.
_GAIN_RANGE = 1e-30, 1e30  # The sweeps take eighth powers of gains. The check has the true ones.


class JointComponent(NamedTuple):
    sources: list[Source]
    gains: np.ndarray
    shares: np.ndarray
    l1_ratio: float


class Precisions(NamedTuple):
    """The groups' precisions, on the pairs that are an edge in any, with ``row < column``."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    diagonals: np.ndarray

    @classmethod
    def of(cls, groups: list[Precision]) -> "Precisions":
        keys = [pair_keys(group.rows, group.columns) for group in groups]
        pairs = distinct(np.concatenate(keys))
        values = np.zeros((len(groups), len(pairs)))
        for own, own_keys, group in zip(values, keys, groups, strict=True):
            own[pairs.searchsorted(own_keys)] = group.values
        return cls(*from_keys(pairs), values, np.array([group.diagonal for group in groups]))

    def group(self, k: int) -> Precision:
        own = np.flatnonzero(self.values[k])
        return Precision(self.rows[own], self.columns[own], self.values[k, own], self.diagonals[k])


def soft(values: np.ndarray, by: float) -> np.ndarray:
    return values - np.clip(values, -by, by) if by else values


def norms(values: np.ndarray) -> np.ndarray:
    """Over the groups."""
    return np.sqrt(np.einsum("k...,k...->...", values, values))


class Iterate:
    """``S``, a definite ``W`` near the feasible set, and each column's regression."""

    def __init__(self, component: JointComponent, start: list[Precision], dtype: Any) -> None:
        """``W`` is as near the inverses of ``start`` as is feasible, on the line from ``S``."""
        self.component, self.gains = component, component.gains.astype(dtype, order="C")
        (n_groups, size), l1 = self.gains.shape, component.l1_ratio
        self.S, self.W = np.zeros((2, n_groups, size, -(-size // 16) * 16), dtype)
        everything = np.arange(size, dtype=np.int64)
        for source, S, W, precision in zip(component.sources, self.S, self.W, start, strict=True):
            source.fill(everything, everything, S)
            if len(precision.values) and np.isfinite(invert(precision, W)):
                scale = W.diagonal() ** -0.5
                W[:, :size] *= scale[:, None] * scale
            else:
                W[:] = 0
        self.W -= self.S
        self.S[:, everything, everything], self.W[:, everything, everything] = 1, 0
        share = 1.0
        for _, strip in self._strips(self.W):
            box = l1 / np.abs(strip).max(axis=0) if l1 else 0
            share = np.fmin.reduce(box + (1 - l1) / norms(strip), axis=None, initial=share)
        self.W *= share
        self.W += self.S

        rows, columns, values, diagonals = Precisions.of(start)
        own, other = np.append(rows, columns), np.append(columns, rows)
        self.counts, self.t = np.bincount(own, minlength=size).astype(np.int32), diagonals.T.copy()
        self.sets, self.x = np.zeros((size, 0), np.int32), np.zeros((size, 0, n_groups), dtype)
        self._make_room()
        used, order = self._used(), np.argsort(own, kind="stable")
        self.sets[used] = other[order]
        self.x[used] = (-np.tile(values, 2) / diagonals[:, own]).T[order]

    def _make_room(self) -> None:
        """Widen the lists of each column's neighbours, ``sets``, and of their coefficients."""
        size, _, n_groups = self.x.shape
        extra = min(2 * self.counts.max() + _ROOM, size) - self.sets.shape[1]
        self.sets = np.hstack([self.sets, np.zeros((size, extra), np.int32)])
        self.x = np.hstack([self.x, np.zeros((size, extra, n_groups), self.x.dtype)])

    def _used(self) -> np.ndarray:
        return np.arange(self.sets.shape[1]) < self.counts[:, None]

    def _strips(self, matrices: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Rows of the lower triangles, times the gains."""
        step = max(CHUNK_ENTRIES // 8 // self.gains.size, 1)
        for top in range(0, self.gains.shape[1], step):
            check_interrupt()
            gains = self.gains[:, None, : top + step]
            strip = matrices[:, top : top + step, : gains.shape[2]] * gains
            strip *= self.gains[:, top : top + step, None]
            yield top, strip

    def sweep(self, omega: float, accuracy: float) -> float:
        """Returns ``|change in W along the edges|_1 / |A|_1``, in the group where that is most."""
        problem = self.S, self.W, np.clip(self.gains, *_GAIN_RANGE), self.component.shares
        settings = self.component.l1_ratio, omega, accuracy, prompt_threads()
        while (moved := sweep(*problem, self.counts, self.sets, self.x, self.t, *settings)) is None:
            self._make_room()
        return moved.max()

    def precisions(self) -> Precisions:
        """The mean of what each pair's two columns say."""
        columns, slots = np.nonzero(self._used())
        values = self.x[columns, slots] * self.t[columns] / -2
        keys = pair_keys(self.sets[columns, slots], columns)
        pairs, places = np.unique(keys, return_inverse=True)
        means = np.array([np.bincount(places, each, len(pairs)) for each in values.T], np.float64)
        kept = means.any(axis=0)
        return Precisions(*from_keys(pairs[kept]), means[:, kept], self.t.T.copy())

    def check(self, A: Precisions, max_residual: float) -> list[Check] | None:
        """Each group's figures, from its inverse. None unless all are positive definite.

        A subgradient ``G`` of the joint objective makes ``inv(A) + G`` a feasible dual point, whose
        gap is the shares' mean of the gaps that ``measure`` bounds.
        """
        (_, gains, shares, l1), size = self.component, self.gains.shape[1]
        groups = [A.group(k) for k in range(len(shares))]
        gradient = np.empty((len(shares), size, size), self.S.dtype)
        inverse, logdets = np.empty((size, size)), []
        for precision, S, out in zip(groups, self.S, gradient, strict=True):
            logdets.append(invert(precision, inverse))
            if np.isnan(logdets[-1]):
                return None
            np.subtract(S[:, :size], inverse, out=out, casting="same_kind")
        v = gains[:, A.rows] * gains[:, A.columns]
        y, z = A.values * shares[:, None] / v, gradient[:, A.columns, A.rows] * v
        y /= np.abs(y).max(axis=0)
        slopes = [np.where(y, z + l1 * np.sign(y) + (1 - l1) * y / norms(y), soft(z, l1)) / v]
        rows, columns = [A.rows], [A.columns]
        gradient[:, A.columns, A.rows] = 0
        for top, strip in self._strips(gradient):
            strip = soft(strip, l1)
            high, low = np.nonzero(np.tril(norms(strip) > 1 - l1, top - 1))
            z, v = strip[:, high, low], gains[:, high + top] * gains[:, low]
            slopes.append(z * (1 - (1 - l1) / norms(z)) / v)
            rows.append(low)
            columns.append(high + top)
        ends = np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32)
        G = Precisions(*ends, np.hstack(slopes), np.einsum("kii->ki", gradient).astype(np.float64))
        linear = size + (G.diagonals * A.diagonals).sum(axis=1) + 2 * (slopes[0] * A.values).sum(1)
        checks, ones, n_threads = [], np.ones(size), prompt_threads()
        for k, precision in enumerate(groups):
            noise = inversion_noise(precision, np.float64) + 2 * np.finfo(self.S.dtype).eps
            figures = measure(
                precision, G.group(k), ones, noise, n_threads, max_residual=max_residual
            )
            optimality, bound = np.fmin(figures, np.inf)  # NaN is no proof.
            checks.append(Check(optimality, bound, float(linear[k]), logdets[k]))
        return checks
