"""Time and memory of the graphical lasso on ever larger planar graphs, with 200 samples.

    python benchmarks/covariance_scale.py [SIZE ...] [--alpha 0.75] [--data FOLDER]

Each graph is generated once, into ``benchmarks/results`` (1.6 GB for a million variables), and is
fitted in a process of its own, so that the peak memory is the fit's. With a folder, it fits two
sets of genes first.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
from covariance_common import DATA_HELP, PAPER, RESULTS, load, residual
from measuring import peak_bytes

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.covariance._selection import shared_screen
from sklearn_mlsparse.datasets import make_planar_graph

GENES = ("leukemia", 0.8), ("leukemia", 0.7), ("sarcoma", 0.6)


def generate(size: int, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    np.save(path, make_planar_graph(200, size, random_state=0)[0])


def fit_planar(path: Path, alpha: float) -> str:
    return fit("planar", np.load(path), alpha)


def fit_genes(name: str, folder: Path, alpha: float) -> str:
    return fit(*load(name, folder), alpha)


def fit(label: str, X: np.ndarray, alpha: float) -> str:
    screen, screened = shared_screen.screen, []

    def timed_screen(*arguments: Any) -> Any:
        edges = screen(*arguments)
        screened.append(perf_counter())
        return edges

    start = perf_counter()
    with patch.object(shared_screen, "screen", timed_screen):
        precision = MultilevelGraphicalLasso(alpha, **PAPER).fit(X).sparse_precision_
    end, peak = perf_counter(), peak_bytes()
    return (
        f"{label}, {X.shape[1]} variables, alpha {alpha}: {end - start:.2f} s, "
        f"{end - screened[0]:.2f} s of it after the screen; "
        f"peak {peak / 1e9:.2f} GB with X of {X.nbytes / 1e9:.2f} GB; "
        f"{precision.nnz} non-zeros; residual {residual(X, precision, alpha, True, 200):.1e}"
    )


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10_000, 100_000])
    parser.add_argument("--alpha", type=float, default=0.75)
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    arguments = parser.parse_args()
    for name, alpha in GENES if arguments.data else ():
        print(apart(fit_genes, name, arguments.data, alpha), flush=True)
    for size in arguments.sizes:
        path = RESULTS / f"planar_{size}.npy"
        if not path.exists():
            apart(generate, size, path)
        print(apart(fit_planar, path, arguments.alpha), flush=True)


if __name__ == "__main__":
    main()
