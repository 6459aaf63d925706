"""The graphical lasso beside scikit-learn, R's glasso and GGLasso, at equal accuracy.

    python benchmarks/covariance_peers.py [--data FOLDER] [--limit 30]

Each tool starts at its default tolerance and tightens it a hundredfold at a time, until SciPy finds
a residual of at most 1e-4 or a run passes the limit. A tool that is not installed is skipped.
"""

import argparse
import multiprocessing
import shutil
import subprocess
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from covariance_common import DATA_HELP, in_r, load, residual
from measuring import print_versions, timed
from sklearn.covariance import GraphicalLasso
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

from sklearn_mlsparse import MultilevelGraphicalLasso

ACCURACY = 1e-4
Tool = Callable[[np.ndarray, float, float, float], tuple[float, np.ndarray]]
"""``(X, alpha, factor for the default tolerance, limit) -> (seconds, precision)``."""


def ours(X: np.ndarray, alpha: float, factor: float, limit: float) -> tuple[float, np.ndarray]:
    model = MultilevelGraphicalLasso(alpha, tol=1e-4 * factor)
    return timed(lambda: model.fit(X).sparse_precision_, 0.5)


def scikit(X: np.ndarray, alpha: float, factor: float, limit: float) -> tuple[float, np.ndarray]:
    model = GraphicalLasso(alpha, tol=1e-4 * factor, enet_tol=1e-4 * factor)
    return timed(lambda: model.fit(X).precision_, 0.5)


def gglasso(X: np.ndarray, alpha: float, factor: float, limit: float) -> tuple[float, np.ndarray]:
    from gglasso.solver.single_admm_solver import block_SGL

    def solve(X: np.ndarray) -> np.ndarray:
        S, start = X.T @ X / len(X), np.eye(X.shape[1])
        with redirect_stdout(None):
            return block_SGL(S, alpha, start, tol=1e-7 * factor, rtol=1e-3 * factor)["Theta"]

    solve(X[:, :8])  # Compiles its kernels.
    return timed(lambda: solve(X), 0.5)


def r_glasso(X: np.ndarray, alpha: float, factor: float, limit: float) -> tuple[float, np.ndarray]:
    program = (
        f"seconds <- system.time(fit <- glasso(crossprod(X) / nrow(X), {alpha},"
        f" thr={1e-4 * factor}, penalize.diagonal=FALSE))[3]; result <- c(seconds, fit$wi)"
    )
    result = in_r(program, X, limit=limit)
    precision = result[1:].reshape(X.shape[1], -1)
    return result[0], (precision + precision.T) / 2


def race(tool: Tool, X: np.ndarray, alpha: float, limit: float) -> str:
    """The time of the first run that is accurate enough, or what became of the last."""
    earlier = ""
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore",)}
    with multiprocessing.Pool(1, **quiet) as pool:
        for factor in (1, 1e-2, 1e-4):
            try:
                run = pool.apply_async(tool, (X, alpha, factor, limit))
                seconds, precision = run.get(limit + 1)
            except (multiprocessing.TimeoutError, subprocess.TimeoutExpired):
                return f"over {limit:g} s{earlier}"
            except (FloatingPointError, np.linalg.LinAlgError) as error:
                return f"{type(error).__name__}{earlier}"
            reached = residual(X, precision, alpha)
            if reached <= ACCURACY:
                return f"{seconds:.3f} s (residual {reached:.0e})"
            earlier = f"; residual {reached:.0e} in {seconds:.2f} s before that"
    return f"never accurate enough{earlier}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--limit", type=float, default=30, help="seconds for one run")
    arguments = parser.parse_args()
    multiprocessing.set_start_method("forkserver")
    multiprocessing.set_forkserver_preload(["sklearn.covariance", "scipy.sparse.linalg"])
    tools: dict[str, Tool] = {"sklearn-mlsparse": ours, "scikit-learn": scikit}
    if shutil.which("Rscript"):
        tools["R glasso"] = r_glasso
    if find_spec("gglasso"):
        tools["GGLasso"] = gglasso
    cases = [("wine", scale(load_wine().data), 0.1)]
    for name, alpha in ("sp500", 0.3), ("sp500", 0.1), ("fmri", 0.1):
        cases.append((*load(name, arguments.data), alpha))
    print_versions("scikit-learn", "gglasso", "numpy", "scipy")
    for label, X, alpha in cases:
        for name, tool in tools.items():
            print(
                f"{label}, alpha {alpha}, {name}: {race(tool, X, alpha, arguments.limit)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
