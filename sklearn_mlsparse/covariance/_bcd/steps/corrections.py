"""Two cheap steps that the paper does not take. Each lowers the objective, and needs no solves."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..._linalg.inverse import invert_dense
from ..._problem.component import UnboundedError
from ..entries import Entries
from .newton import Step

# Newton steps on a block's diagonal. Each costs one dense inversion of the block's size.
_MAX_DIAGONAL_STEPS = 3
# They end when the next would lower the objective by less than this. Smaller errors in the block's
# variances do not mislead the other blocks enough to cost a sweep.
_LEAST_DIAGONAL_GAIN = 1e-3


def with_best_diagonal(entries: Entries, step: Step) -> Step:
    """Follow a long step by minimising over the block's diagonal entries alone.

    A Newton step treats ``W`` as linear in ``A``, so it overshoots in the few directions where
    ``W`` grows most. That costs the objective little, but shifts the gradient of every correlated
    pair. The inverse of the step's Schur complement is the new ``W_11``, which shows the error.
    """
    if step.schur is None:
        return step
    own = entries.rows == entries.columns
    variances, size = entries.S[own], len(step.schur)
    shift = best_shift = np.zeros(size)
    logdets, least = [], np.inf
    for _ in range(_MAX_DIAGONAL_STEPS + 1):
        W = step.schur.copy()
        W.flat[:: size + 1] += shift
        logdet = invert_dense(W)
        if not variances @ shift - logdet < least:
            break
        best_shift, least = shift, variances @ shift - logdet
        logdets.append(logdet)
        gradient = variances - W.diagonal()
        with np.errstate(all="ignore"):
            newton = -cg(W * W, gradient.astype(W.dtype), rtol=0.03, maxiter=20)[0]
        if not -gradient @ newton / 2 > _LEAST_DIAGONAL_GAIN:
            break
        shift = shift + newton
    if len(logdets) < 2:
        return step
    values = step.values.copy()
    values[own] += best_shift
    return Step(values, step.logdet_change + logdets[-1] - logdets[0])


def best_scaling(
    rows: np.ndarray, columns: np.ndarray, pairs: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """The ``f`` for which ``diag(f) A diag(f)`` is about the best, to follow each sweep.

    That keeps the pattern and definiteness, and changes the objective to ``f'Mf - 2 sum log f``,
    where ``M`` holds each entry's part of ``tr(S A)`` and the penalty: ``pairs`` and ``diagonal``.
    A block cannot move its neighbours' diagonal entries along with its own edges, so without this,
    convergence around a hub is very slow. It takes the best common factor, and then one inexact
    Newton step in ``log f``.
    """
    size = len(diagonal)
    total = diagonal.sum() + 2 * pairs.sum()
    if not total > 0:  # Then every multiple of A is better than the last.
        raise UnboundedError
    pairs, diagonal = pairs * (size / total), diagonal * (size / total)

    def times(vector: np.ndarray) -> np.ndarray:
        above = np.bincount(rows, pairs * vector[columns], size)
        return diagonal * vector + above + np.bincount(columns, pairs * vector[rows], size)

    sums = times(np.ones(size))
    damping = np.maximum(sums, 1)  # The true Hessian has `sums` here, which may be negative.
    hessian = LinearOperator((size, size), lambda v: times(v) + damping * v, dtype=np.float64)
    jacobi = LinearOperator((size, size), lambda v: v / (diagonal + damping), dtype=np.float64)
    with np.errstate(all="ignore"):
        step = cg(hessian, 1 - sums, rtol=0.03, maxiter=30, M=jacobi)[0]
        step /= max(np.abs(step).max(), 1)
        for length in (1, 0.25):
            factor = np.exp(length * step)
            if factor @ times(factor) - 2 * length * step.sum() < size:
                return factor * np.sqrt(size / total)
    return np.full(size, np.sqrt(size / total))
