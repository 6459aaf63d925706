"""Judging a precision with dense matrices: exactly, by its inverse, or roughly, from ``W``."""

from typing import Any

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.inverse import invert
from .._linalg.optimality import measure, subgradient, with_duality_gap
from .._linalg.precision import Precision
from .._problem.component import Check
from .._screening.tiles import exceeding
from .iterate import DualIterate, log_determinant
from .strips import Strips

# The sample behind an estimate of the residual: columns, and entries in each. These put it within
# about a fifth. On a large component it costs a few percent of a sweep.
_SAMPLED_COLUMNS, _SAMPLED_ENTRIES = 48, 8


def inversion_noise(precision: Precision, dtype: Any) -> float:
    """About the most that rounding changes an entry of the inverse."""
    return float(np.finfo(dtype).eps * precision.diagonal.max() * (1 + np.sqrt(precision.size) / 8))


def check(
    strips: Strips, precision: Precision, inverse: np.ndarray, max_residual: float = np.inf
) -> Check | None:
    """Measure ``precision`` by inverting it into ``inverse``. None unless positive definite.

    If its optimality is over ``max_residual``, no time is spent on bounding its error.
    """
    logdet = invert(precision, inverse)
    if np.isnan(logdet):
        return None
    support, G, linear = subgradient_at(strips, precision, inverse)
    noise = inversion_noise(precision, inverse.dtype) + 2 * float(np.finfo(strips.S.dtype).eps)
    n_threads = min(prompt_threads(), 1 + strips.size // 200)
    deviations = strips.component.deviations
    figures = measure(support, G, deviations, noise, n_threads, max_residual=max_residual)
    return Check(*figures, linear, logdet)


def subgradient_at(
    strips: Strips, precision: Precision, inverse: np.ndarray
) -> tuple[Precision, Precision, float]:
    """``precision`` in sorted order, its smallest subgradient, and ``tr(S A)`` plus its penalty."""
    component = strips.component
    support = Precision.summed(*precision)  # Sorted by column, the higher of a pair's ends.
    penalties, S = component.penalties(support.rows, support.columns), np.empty(len(support.rows))
    violators = []
    for strip in strips.between():
        own = slice(*support.columns.searchsorted([strip.top, strip.rows.stop]))
        at = support.columns[own] - strip.top, support.rows[own]
        S[own] = strip.S[at]
        # The gradient, up to the end of the strip's part of the diagonal, and off the support.
        gradient = strip.S[:, : strip.rows.stop] - inverse[strip.rows, : strip.rows.stop]
        gradient[at] = 0
        if strip.penalties is None:
            roots = strips.roots.astype(gradient.dtype)
            high, low = exceeding(gradient, roots[strip.rows], roots[: strip.rows.stop], 0)
        else:
            high, low = np.nonzero(np.abs(gradient) > strip.penalties[:, : strip.rows.stop])
        below = low < high + strip.top
        violators.append((low[below], high[below] + strip.top, gradient[high, low][below]))

    rows, columns, gradient = map(np.concatenate, zip(*violators, strict=True))
    slopes = (
        subgradient(S - inverse[support.rows, support.columns], support.values, penalties),
        subgradient(
            gradient.astype(float), np.zeros(len(rows)), component.penalties(rows, columns)
        ),
    )
    G = Precision(
        np.concatenate([support.rows, rows], dtype=np.int32),
        np.concatenate([support.columns, columns], dtype=np.int32),
        np.concatenate(slopes),
        1 - inverse.diagonal().astype(np.float64),
    )
    linear = support.diagonal.sum() + 2 * (S @ support.values + penalties @ np.abs(support.values))
    return support, G, linear


def tightened(checked: Check, precision: Precision, dual: DualIterate) -> Check:
    """With the duality gap at ``W`` for its bound, if that is lower. ``W`` must be feasible."""
    gap = checked.objective - log_determinant(dual.W) - dual.size
    magnitude = precision.diagonal.sum() + 2 * np.abs(precision.values).sum()
    epsilon = float(np.finfo(dual.W.dtype).eps)
    return checked._replace(
        error_bound=with_duality_gap(checked.error_bound, gap, magnitude, epsilon)
    )


def estimate(dual: DualIterate, precision: Precision) -> Check:
    """Roughly the optimality and the error that a check would find, from a sample of columns.

    It takes no inverse. With ``R = A W - I``, the duality gap at ``W`` is ``tr(R R) / 2`` to second
    order. And ``W`` meets the optimality conditions on the support, so the subgradient there is
    ``W - inv(A)``, which is ``W R`` to first order.
    """
    A, W, deviations = precision.to_csr(), dual.W[:, : dual.size], dual.component.deviations
    # Evenly spaced entries, so that a column's chance follows its count of them.
    places = (np.arange(_SAMPLED_COLUMNS) + 0.5) * A.nnz / _SAMPLED_COLUMNS
    columns = A.indptr.searchsorted(places, "right") - 1
    shares = (np.arange(_SAMPLED_ENTRIES) + 0.5) / _SAMPLED_ENTRIES
    firsts, counts = A.indptr[columns], np.diff(A.indptr)[columns]
    rows = A.indices[firsts[:, None] + np.outer(counts, shares).astype(np.intp)]

    down = np.ascontiguousarray((A @ W[columns].T.astype(np.float64, order="C")).T)
    across = (A[columns].astype(W.dtype) @ dual.W)[:, : dual.size]
    for part in (down, across):  # Columns of R, and the same rows.
        part[np.arange(len(columns)), columns] -= 1
    gap = np.mean(np.einsum("ij,ij->i", down, across) / counts) * A.nnz / 2
    slopes = np.einsum("ijk,ik->ij", W[rows], down.astype(W.dtype))
    violation = np.mean(np.abs(slopes) / deviations[rows] / deviations[columns, None]) * A.nnz
    return Check(violation / (deviations @ (abs(A) @ deviations)), abs(gap), np.nan, np.nan)
