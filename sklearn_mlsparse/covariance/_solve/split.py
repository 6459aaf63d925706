"""The exact split: the components of the screened pairs are those of the solution."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._linalg.pairs import component_roots
from .._linalg.precision import Precision, inverse_permutation
from .._problem.component import Component
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs


class Piece(NamedTuple):
    """Whole components, largest first, numbered from 0 in the order of ``variables``."""

    variables: np.ndarray
    firsts: np.ndarray
    """Where each component starts in ``variables``, and where the last ends."""
    scales: np.ndarray
    """``sqrt(S_ii + penalty_ii)``."""

    alpha: float
    screened_pairs: ScreenedPairs
    start: Precision | None

    def component(self, problem: Problem) -> Component:
        """These variables' problem, on the solvers' scale."""
        deviations = np.sqrt(problem.variances[self.variables]) / self.scales
        rows, columns, values, _ = self.screened_pairs
        return Component(
            problem.source.subset(self.variables, deviations, 0),
            np.minimum(np.sqrt(self.alpha) / self.scales, 1e150),  # A product of two stays finite.
            problem.penalty_weights and problem.penalty_weights.subset(self.variables),
            deviations,
            self.screened_pairs._replace(values=values * deviations[rows] * deviations[columns]),
            self.start and self.start.scaled(self.scales),
        )

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.firsts)

    def spans(self, first: int, last: int, size: int) -> list[tuple[int, int]]:
        """Components ``first:last``, in runs of about ``size`` variables."""
        cuts = first + np.flatnonzero(np.diff(self.firsts[first:last] // size, prepend=-1))
        return list(pairwise([*cuts.tolist(), last]))

    def piece(self, first: int, last: int) -> "Piece":
        """Components ``first:last``."""
        low, high = int(self.firsts[first]), int(self.firsts[last])
        pairs = self.screened_pairs.take(_between(self.screened_pairs.rows, low, high))
        pairs = pairs._replace(rows=pairs.rows - low, columns=pairs.columns - low)
        if (start := self.start) is not None:
            own = _between(start.rows, low, high)
            rows, columns = start.rows[own] - low, start.columns[own] - low
            start = Precision(rows, columns, start.values[own], start.diagonal[low:high])
        variables, firsts = self.variables[low:high], self.firsts[first : last + 1] - low
        return Piece(variables, firsts, self.scales[low:high], self.alpha, pairs, start)


def _between(rows: np.ndarray, low: int, high: int) -> slice:
    """Rows are sorted by component, which is enough to search for a component's bounds."""
    return slice(*rows.searchsorted(np.array([low, high], rows.dtype)))


def split(
    problem: Problem,
    alpha: float,
    screened_pairs: ScreenedPairs,
    start: Precision | None,
    seed: int,
) -> Piece:
    size = problem.size
    roots = component_roots(screened_pairs.rows, screened_pairs.columns, size)
    labels = (np.cumsum(roots == np.arange(size)) - 1)[roots]
    sizes = np.bincount(labels)
    by_size = np.argsort(-sizes, kind="stable")
    labels, sizes = inverse_permutation(by_size)[labels], sizes[by_size].astype(np.int64)
    # Over-relaxed sweeps converge best when neighbouring variables are not taken together.
    shuffled = np.random.default_rng(seed).permutation(size)
    order = shuffled[np.argsort(labels[shuffled], kind="stable")]
    position = inverse_permutation(order)

    if len(sizes) > 1:
        screened_pairs = screened_pairs.take(np.argsort(labels[screened_pairs.rows], kind="stable"))
    screened_pairs = screened_pairs._replace(
        rows=position[screened_pairs.rows], columns=position[screened_pairs.columns]
    )
    if start is not None:
        inside = np.flatnonzero(labels[start.rows] == labels[start.columns])
        inside = inside[np.argsort(labels[start.rows[inside]], kind="stable")]
        start = Precision(
            start.rows[inside], start.columns[inside], start.values[inside], start.diagonal
        ).renamed(position)
    scales = np.sqrt(problem.variances + problem.diagonal_penalty(alpha))[order]
    return Piece(order, np.append(0, np.cumsum(sizes)), scales, alpha, screened_pairs, start)
