"""The exact split: the components of the screened pairs are those of the solution."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.pairs import component_roots
from .._linalg.precision import Precision, inverse_permutation
from .._problem.component import Component
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs


class Piece(NamedTuple):
    """Whole components, numbered from 0 in the order of ``variables``. It travels with a task."""

    variables: np.ndarray
    sizes: np.ndarray
    scales: np.ndarray
    """``sqrt(S_ii + penalty_ii)``."""

    alpha: float
    screened_pairs: ScreenedPairs
    start: Precision | None

    def component(self, problem: Problem, spare_bytes: float = 0) -> Component:
        """These variables' problem, on the solvers' scale."""
        deviations = np.sqrt(problem.variances[self.variables]) / self.scales
        rows, columns, values, _ = self.screened_pairs
        return Component(
            problem.source.subset(self.variables, deviations, spare_bytes),
            np.minimum(np.sqrt(self.alpha) / self.scales, 1e150),  # A product of two stays finite.
            problem.penalty_weights and problem.penalty_weights.subset(self.variables),
            deviations,
            self.screened_pairs._replace(values=values * deviations[rows] * deviations[columns]),
            self.start and self.start.scaled(self.scales),
        )


@dataclass(frozen=True)
class Split:
    """The variables in order of their components, largest first."""

    order: np.ndarray
    sizes: np.ndarray
    firsts: np.ndarray
    """Where each component starts in ``order``, and where the last ends."""

    scales: np.ndarray
    alpha: float
    screened_pairs: ScreenedPairs
    start: Precision | None
    """Like ``screened_pairs``, by position in ``order`` and grouped by component."""

    def piece(self, first: int, last: int) -> Piece:
        """Components ``first:last``."""
        low, high = int(self.firsts[first]), int(self.firsts[last])
        variables = self.order[low:high]
        rows, columns, values, margin = self.screened_pairs.take(
            _between(self.screened_pairs.rows, low, high)
        )
        screened_pairs, start = ScreenedPairs(rows - low, columns - low, values, margin), self.start
        if start is not None:
            own = _between(start.rows, low, high)
            rows, columns = start.rows[own] - low, start.columns[own] - low
            start = Precision(rows, columns, start.values[own], start.diagonal[low:high])
        return Piece(
            variables,
            self.sizes[first:last],
            self.scales[variables],
            self.alpha,
            screened_pairs,
            start,
        )


def _between(rows: np.ndarray, low: int, high: int) -> slice:
    """Rows are sorted by component, which is enough to search for a component's bounds."""
    return slice(*rows.searchsorted(np.array([low, high], rows.dtype)))


def split(
    problem: Problem,
    alpha: float,
    screened_pairs: ScreenedPairs,
    start: Precision | None,
    seed: int,
) -> Split:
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
    scales = np.sqrt(problem.variances + problem.diagonal_penalty(alpha))
    return Split(order, sizes, np.append(0, np.cumsum(sizes)), scales, alpha, screened_pairs, start)
