"""Measuring the iterate by a pass over all of ``W`` that changes nothing.

The columns of ``W`` come from inexact solves, and the bound on the objective must allow for that.
Scale ``A`` to a unit diagonal, and let the computed columns be ``W + E``, with residuals
``R = -A E``. Each computed column gives a column of a feasible dual point, and the average of that
point and its transpose is feasible too. The subgradient that belongs to it differs from the
computed one by ``(E + E') / 2``, and in both the Frobenius and the spectral norm

    |A^1/2 E A^1/2| = |W^1/2 R A^1/2| <= sqrt(|W| |A|) |R|.

No column of ``R`` is longer than the solves' accuracy. So its Frobenius norm is at most
``accuracy * sqrt(size)``, and its spectral norm at most ``accuracy * sqrt(overlap)``, if no row has
more than ``overlap`` non-zeros. With local solves that does not grow with the size.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.optimality import measure
from .._linalg.precision import Precision
from .._problem.component import Check
from .blocks import Block
from .entries import Entries
from .free_set import Columns, FreePairs, Subproblem, free_entries, inverse_columns
from .iterate import PrimalIterate, float_type
from .solves.halo import Breakdown

# The rounding error of an entry of S - W, in units of the machine's epsilon.
_ENTRY_ROUNDING = 4


class Measurement(NamedTuple):
    check: Check
    free: Entries
    """The free pairs."""

    missing: float
    """The most by which the gradient of an entry that is zero exceeds its penalty."""

    solve_errors: tuple[float, float]
    """The two norms of ``A^1/2 E A^1/2`` that the bound has allowed for."""


def measure_iterate(
    iterate: PrimalIterate,
    blocks: list[Block],
    whole: Subproblem,
    accuracy: float,
    collected: FreePairs,
) -> Measurement:
    """Compute the subgradient block by block, and from it the optimality and the error bound."""
    parts, diagonal, missing = [], np.empty(iterate.size), 0.0
    inverse_norm = _InverseNorm(iterate.diagonal)
    iterate.take_overlap()
    for block in blocks:
        inverse = inverse_columns(iterate, block, whole, accuracy)
        inverse_norm.add(block, inverse)
        inner = inverse.W[: block.size, : block.size]
        inner[:] = (inner + inner.T) / 2
        free = free_entries(iterate, block, whole, inverse)
        collected.add(free)

        subgradient, own = free.subgradient(), free.rows == free.columns
        missing = np.abs(subgradient).max(initial=missing, where=free.value == 0)
        diagonal[block.start : block.stop] = subgradient[own]
        subgradient[~block.holds(free.rows)] /= 2  # The block at the other end adds its half.
        parts.append((free.rows[~own], free.columns[~own], subgradient[~own]))

    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    del parts
    G, A = Precision.summed(rows, columns, values, diagonal), iterate.precision()
    del rows, columns, values
    errors = _solve_errors(A, inverse_norm.value(), accuracy, iterate.take_overlap())
    optimality, error_bound = measure(
        precision=A,
        subgradient=G,
        deviations=whole.component.deviations,
        noise=_ENTRY_ROUNDING * float(np.finfo(float_type(accuracy)).eps),
        n_threads=prompt_threads(),
        error_norms=errors,
    )
    if not np.isfinite(optimality):
        raise Breakdown
    del A, G
    pairs = collected.joined()
    check = Check(optimality, error_bound, whole.linear(iterate, pairs), iterate.logdet)
    return Measurement(check, pairs, missing, errors)


class _InverseNorm:
    """Bounds the spectral norm of the computed ``W``, on the scale of a unit diagonal in ``A``."""

    def __init__(self, diagonal: np.ndarray) -> None:
        self._roots = np.sqrt(diagonal)
        self._row_sums, self._column_sums = np.zeros((2, len(diagonal)))

    def add(self, block: Block, inverse: Columns) -> None:
        magnitudes, own = np.abs(inverse.W[:, : block.size]), block.variables
        roots = self._roots[inverse.rows].astype(magnitudes.dtype)
        self._row_sums[inverse.rows] += magnitudes @ roots[: block.size]
        self._column_sums[own] = roots @ magnitudes

    def value(self) -> float:
        largest = [(sums * self._roots).max() for sums in (self._row_sums, self._column_sums)]
        return float(np.sqrt(largest[0] * largest[1]))


def _solve_errors(
    A: Precision, computed_norm: float, accuracy: float, overlap: int
) -> tuple[float, float]:
    """The Frobenius and spectral norms in the module's docstring, with rounding added."""
    dtype = float_type(accuracy)
    if not overlap:  # There were no solves: a lone block is inverted directly.
        accuracy, overlap, dtype = 0, A.size, np.float64
    residual_norm = accuracy * np.sqrt(overlap)
    if not residual_norm < 1:
        return np.inf, np.inf
    scale = A.diagonal**-0.5
    entries = np.abs(A.values) * scale[A.rows] * scale[A.columns]
    row_sums = 1 + np.bincount(A.rows, entries, A.size) + np.bincount(A.columns, entries, A.size)
    condition = row_sums.max() * computed_norm / (1 - residual_norm)
    column_error = accuracy * np.sqrt(condition) + float(np.finfo(dtype).eps) * condition
    return float(column_error * np.sqrt(A.size)), float(column_error * np.sqrt(overlap))
