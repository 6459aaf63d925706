"""What it costs to choose the graphical lasso's penalty.

    python benchmarks/covariance_selection.py [path] [search] [criterion] [memory] [--data FOLDER]

The data is generated unless FOLDER is given. Each part runs in a process of its own, so that its
peak memory is its own.
"""

import argparse
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from covariance_common import DATA_HELP, load, residual
from measuring import peak_bytes, timed
from sklearn.covariance import GraphicalLassoCV

from sklearn_mlsparse import (
    MultilevelGraphicalLasso,
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    graphical_lasso_path,
)
from sklearn_mlsparse.datasets import make_planar_graph


def count_edges(precision):
    return (precision.nnz - precision.shape[0]) // 2


def path(folder):
    """A default path against one cold fit at its smallest penalty."""
    for name in ("sp500", "leukemia"):
        label, X = load(name, folder)
        whole, result = timed(lambda X=X: graphical_lasso_path(X))
        alpha, last = result.alphas[-1], result.precisions[-1]
        cold, _ = timed(lambda X=X, alpha=alpha: MultilevelGraphicalLasso(alpha).fit(X))
        print(
            f"path, {label}: {len(result.alphas)} penalties down to {alpha:.3g} "
            f"({count_edges(last)} edges, residual {residual(X, last, alpha):.1e}) in "
            f"{whole:.2f} s; cold fit {cold:.2f} s; ratio {whole / cold:.1f}"
        )


def search(folder):
    """Default searches of 100 variables. Likelihoods are of the last fifth, after a search of the
    rest; times are of all the samples."""
    label, X = load("sp500", folder)
    X = np.ascontiguousarray(X[:, :100])
    cut, seconds = 4 * len(X) // 5, []
    for kind in (MultilevelGraphicalLassoCV, GraphicalLassoCV):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if kind is GraphicalLassoCV else "default")
            time, model = timed(lambda kind=kind: kind().fit(X))
            held_out = kind().fit(X[:cut]).score(X[cut:])
        means = model.cv_results_["mean_test_score"]
        seconds.append(time)
        print(
            f"search, 100 of {label}: {kind.__name__} {time:.3f} s; alpha {model.alpha_:.4f}; best "
            f"mean score {np.nanmax(means):.4f}; {np.count_nonzero(~np.isfinite(means))} of "
            f"{len(means)} not finite; held-out likelihood {held_out:.4f}"
        )
    print(f"search, 100 of {label}: ratio {seconds[1] / seconds[0]:.1f}")


def criterion(folder):
    """The default EBIC search, in floors: the time for ``p^2 n`` flops of float32 GEMM."""
    label, X = load("sarcoma", folder)
    seconds, model = timed(lambda: MultilevelGraphicalLassoIC().fit(X), budget=1e-9)
    peak = peak_bytes()
    factor = np.random.default_rng(0).random((2, 3000, 200), dtype=np.float32)
    out = np.empty((3000, 3000), np.float32)
    rate = 2 * out.size * 200 / timed(lambda: np.matmul(factor[0], factor[1].T, out=out))[0]
    floor = X.size * X.shape[1] / rate
    print(
        f"criterion, {label}: {seconds:.1f} s, {seconds / floor:.0f} floors of {floor:.2f} s; peak "
        f"{peak / 1e9:.2f} GB; {len(model.alphas_)} penalties down to {model.alphas_[-1]:.3f}; "
        f"alpha {model.alpha_:.3f} with {count_edges(model.sparse_precision_)} edges"
    )


def memory(_):
    """A path of 30 penalties on 5,000 variables."""
    X, _ = make_planar_graph(200, 5000, random_state=0)
    before = peak_bytes()
    models = graphical_lasso_path(X, alphas=30).precisions
    stored = sum(A.data.nbytes + A.indices.nbytes + A.indptr.nbytes for A in models)
    print(
        f"memory, planar 200 x 5000: {len(models)} models of up to {count_edges(models[-1])} "
        f"edges; stored {stored / 1e6:.1f} MB; peak grew by {(peak_bytes() - before) / 1e6:.0f} "
        f"MB; as dense matrices {len(models) * 8 * 5000**2 / 1e6:.0f} MB"
    )


PARTS = {part.__name__: part for part in (path, search, criterion, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help=DATA_HELP)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if len(arguments.parts) == 1:
        PARTS[arguments.parts[0]](arguments.data)
    else:
        data = ["--data", arguments.data] if arguments.data else []
        for part in arguments.parts or PARTS:
            subprocess.run([sys.executable, __file__, part, *data], check=True)
