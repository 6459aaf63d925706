"""Measuring a given precision against a problem, without solving that problem."""

from dataclasses import replace

import numpy as np

from .._dual.checking import subgradient_at
from .._dual.strips import Strips
from .._linalg.inverse import invert
from .._linalg.precision import Precision
from .._problem.budget import dense_bytes
from .._problem.component import Component
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .choice import solve_component
from .split import split

# Small components are inverted together, up to about this many variables. More would waste
# arithmetic on the zeros between them, and fewer would cost Python calls.
_BATCH = 256
_LARGEST_INVERTED = 2500  # Variables. Beyond, block descent's check needs far less memory.


def optimality_of(
    problem: Problem,
    alpha: float,
    screened_pairs: ScreenedPairs,
    precision: Precision,
    options: Options,
) -> float:
    """``|G|_1 / |A|_1`` on the unit-variance scale, in the component where it is largest."""
    linked = screened_pairs.including(problem, precision.rows, precision.columns)
    parts = split(problem, alpha, linked, precision, options.seed)
    batches = parts.firsts[:-1] // _BATCH
    cuts = np.flatnonzero((np.diff(batches, prepend=-1) > 0) | (parts.sizes > _BATCH))
    worst = 0.0
    for first, last in zip(cuts, [*cuts[1:], len(batches)], strict=True):
        piece = parts.piece(int(first), int(last))
        component = piece.component(problem)
        affordable = dense_bytes(component.size, 8) <= options.budget
        if last - first > 1 or (affordable and component.size <= _LARGEST_INVERTED):
            worst = max(worst, _by_inverse(component, piece.sizes))
        else:
            checked = solve_component(component, replace(options, solver="bcd", max_iter=1))
            worst = max(worst, checked.checks[0].optimality)
    return worst


def _by_inverse(group: Component, sizes: np.ndarray) -> float:
    """The optimality of ``group.start``, for components of these ``sizes``, one after another."""
    assert group.start is not None
    inverse = np.empty((group.size, group.size))
    if np.isnan(invert(group.start, inverse)):
        return np.inf
    A, G, _ = subgradient_at(Strips(group, np.float64, stored=False), group.start, inverse)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    deviations = np.where(group.deviations > 0, group.deviations, 1)

    def norms(matrix: Precision) -> np.ndarray:
        off_diagonal = np.bincount(labels[matrix.rows], np.abs(matrix.values), len(sizes))
        return 2 * off_diagonal + np.bincount(labels, np.abs(matrix.diagonal))

    return float((norms(G.scaled(1 / deviations)) / norms(A.scaled(deviations))).max())
