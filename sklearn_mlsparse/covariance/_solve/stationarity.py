"""Measuring a given precision against a problem, without solving that problem."""

from dataclasses import replace

import numpy as np

from .._linalg.indexing import CHUNK_ENTRIES
from .._linalg.inverse import invert
from .._linalg.precision import Precision
from .._problem.budget import dense_bytes
from .._problem.component import Component
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .._problem.sources import submatrix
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
        affordable = dense_bytes(component.size, 16) <= options.budget
        if last - first > 1 or (affordable and component.size <= _LARGEST_INVERTED):
            worst = max(worst, _by_inverse(component, piece.sizes))
        else:
            checked = solve_component(component, replace(options, solver="bcd", max_iter=1))
            worst = max(worst, checked.checks[0].optimality)
    return worst


def _by_inverse(group: Component, sizes: np.ndarray) -> float:
    """The optimality of ``group.start``, for components of these ``sizes``, one after another."""
    assert group.start is not None
    size, A = group.size, group.start.to_csr()
    W = np.empty((size, size))
    if np.isnan(invert(group.start, W)):
        return np.inf
    everything, violations = np.arange(size), np.empty(size)
    deviations = np.where(group.deviations > 0, group.deviations, 1)
    for part in np.array_split(everything, 1 + 4 * size * size // CHUNK_ENTRIES):
        pairs = np.repeat(part, size), np.tile(everything, len(part))
        penalties = group.penalties(*pairs).reshape(len(part), size)
        S, values = submatrix(group.source, part, everything), A[part].toarray()
        S[np.arange(len(part)), part], penalties[np.arange(len(part)), part] = 1, 0
        gradient = S - W[part]
        G = np.where(
            values == 0,
            np.maximum(np.abs(gradient) - penalties, 0),
            np.abs(gradient + np.copysign(penalties, values)),
        )
        violations[part] = G @ (1 / deviations) / deviations[part]
    firsts = np.cumsum(sizes) - sizes
    norms = np.add.reduceat(abs(A) @ deviations * deviations, firsts)
    return float((np.add.reduceat(violations, firsts) / norms).max())
