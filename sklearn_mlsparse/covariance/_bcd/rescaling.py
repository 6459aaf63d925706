"""The best rescaling ``diag(f) A diag(f)``: a relaxation that needs no inverse.

It keeps the pattern and definiteness, and changes the objective to ``f'Mf - 2 sum log f``, where
``M`` holds each entry's part of ``tr(S A)`` and the penalty. A block cannot move its neighbours'
diagonal entries along with its own edges, so without this, convergence around a hub is very slow.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._problem.component import UnboundedError


def best_scaling(
    rows: np.ndarray, columns: np.ndarray, pairs: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """``f``, from the best common factor and then one inexact Newton step in ``log f``.

    ``pairs`` and ``diagonal`` are the entries of ``M``.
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
