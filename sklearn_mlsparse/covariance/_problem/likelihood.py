"""The Gaussian likelihood under a sparse precision."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.indexing import CHUNK_ENTRIES


def squared_distances(X: Any, location: np.ndarray, precision: sp.sparray) -> np.ndarray:
    """``(x - location)' precision (x - location)`` for each row, a few rows at a time."""
    if sp.issparse(X):
        X = X.tocsr()
    distances = np.empty(X.shape[0])
    step = max(4, CHUNK_ENTRIES // X.shape[1])
    for top in range(0, len(distances), step):
        rows = X[top : top + step]
        centred = np.subtract(
            (rows.toarray() if sp.issparse(X) else rows).T, location[:, None], order="C"
        )
        distances[top : top + step] = np.einsum("ij,ij->j", centred, precision @ centred)
    return distances


def log_likelihood(trace: float, logdet: float, size: int) -> float:
    """For each sample, given ``tr(S A)`` and ``logdet A``."""
    return float(logdet - trace - size * np.log(2 * np.pi)) / 2
