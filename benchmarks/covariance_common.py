"""Data, an independent residual and a way to run R, for the graphical lasso's benchmarks."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from sklearn.preprocessing import scale

from sklearn_mlsparse.datasets import make_planar_graph, make_random_graph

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


def in_r(program, X, alphas=(), limit=None):
    """The numbers in ``result`` after an R program that sees ``X`` and ``alphas``."""
    with tempfile.TemporaryDirectory() as folder:
        np.append(X.T, alphas).tofile(Path(folder, "input"))
        program = (
            f"input <- file('input', 'rb'); X <- matrix(readBin(input, 'double', {X.size}), "
            f"{len(X)})\nalphas <- readBin(input, 'double', {len(alphas)}); close(input)\n"
            "suppressMessages({library(glasso); library(huge)}); set.seed(1)\n"
            f"{program}\nwriteBin(as.double(result), 'result')"
        )
        command = ["Rscript", "-"]
        subprocess.run(command, input=program, text=True, cwd=folder, check=True, timeout=limit)
        return np.fromfile(Path(folder, "result"))


def grid(X, span, length):
    """Down from the largest correlation of standardised data."""
    return np.abs(np.triu(X.T @ X / len(X), 1)).max() * np.geomspace(1, span, length)


def questionnaire(folder):
    """A label, all the rows, and the complete ones standardised."""
    if folder is None:
        label, X = "random 2800 x 25", make_random_graph(2800, 25, random_state=0)[0]
        X[np.random.default_rng(0).random(X.shape) < 0.006] = np.nan
    else:
        label, X = "bfi", np.load(folder / "bfi.npz")["X"].astype(np.float64)
    return label, X, scale(X[~np.isnan(X).any(axis=1)])


def most_variable_genes(count, folder):
    """A label, and that many of leukemia's standardised genes."""
    label, X = load("leukemia", folder)
    raw = X if folder is None else np.load(folder / "leukemia.npz")["X"]
    chosen = np.sort(np.argsort(-raw.var(axis=0, dtype=np.float64), kind="stable")[:count])
    return f"the {count:,} most variable of {label}", X[:, chosen]
