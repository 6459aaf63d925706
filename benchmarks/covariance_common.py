"""Data and an independent residual for the graphical lasso's benchmarks."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from sklearn.preprocessing import scale

from sklearn_mlsparse.datasets import make_planar_graph

RESULTS = Path(__file__).parent / "results"
PAPER = {"penalize_diagonal": True, "tol": 5e-3}

SHAPES = {
    "sp500": (1257, 452),
    "fmri": (197, 333),
    "leukemia": (128, 12_625),
    "sarcoma": (105, 22_283),
}
TRANSFORMS = {
    "sp500": lambda X: np.diff(np.log(X), axis=0),
    "sarcoma": lambda X: np.log2(np.maximum(X, 1)),
}
DATA_HELP = (
    "a folder with sp500.npz (daily prices), fmri.npz (regional time series), leukemia.npz (log "
    "gene expression) and sarcoma.npz (raw gene expression), each with samples as the rows of X"
)


def load(name: str, folder: Path | None) -> tuple[str, np.ndarray]:
    """A label, and the standardised data or a planar graph's samples in its shape."""
    if folder is None:
        n, p = SHAPES[name]
        return f"planar {n} x {p}", make_planar_graph(n, p, random_state=0)[0]
    X = np.load(folder / f"{name}.npz")["X"].astype(np.float64)
    return name, np.ascontiguousarray(scale(TRANSFORMS.get(name, np.asarray)(X)))


def residual(
    X: np.ndarray, precision: Any, alpha: float, penalize_diagonal: bool = False, most: int = 1000
) -> float:
    """The measure that ``tol`` bounds, by SciPy alone, on up to ``most`` random columns.

    ``X`` must be standardised. A precision that is not positive definite gets ``inf``.
    """
    A, size = sp.csc_array(precision), X.shape[1]
    factor = splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    if factor.U.diagonal().min() <= 0:
        return np.inf
    chosen = np.random.default_rng(0).permutation(size)[:most]
    error = 0.0
    for first in range(0, len(chosen), 25):
        columns = chosen[first : first + 25]
        units = sp.eye_array(size, format="csc")[:, columns].toarray()
        gradient = X.T @ X[:, columns] / len(X) - factor.solve(units)
        signs = np.sign(A[:, columns].toarray())
        penalty = np.where(units, alpha * penalize_diagonal, alpha)
        nearest = np.where(signs, -signs * penalty, gradient.clip(-penalty, penalty))
        error += np.abs(gradient - nearest).sum()
    return float(error / abs(A[:, chosen]).sum())
