"""The graphical lasso's jobs, from two variables to a genome, beside R's glasso and pyhuge.

    python benchmarks/covariance_jobs.py [fits] [paths] [searches] [genomes] [--data FOLDER]

The data is generated unless FOLDER is given. The peers run at their defaults, for at most --limit
seconds, and one that is not installed is skipped. pyhuge penalises the diagonal, so it is set
beside our fit with penalize_diagonal=True. Each job runs in a process of its own.
"""

import argparse
import shutil
import subprocess
from functools import partial
from importlib.util import find_spec
from multiprocessing import TimeoutError, get_context
from pathlib import Path

import numpy as np
from covariance_common import (
    DATA_HELP,
    grid,
    in_r,
    load,
    most_variable_genes,
    questionnaire,
    residual,
)
from measuring import peak_bytes, print_versions, timed

from sklearn_mlsparse import (
    MultilevelGraphicalLasso,
    MultilevelGraphicalLassoCV,
    graphical_lasso_path,
)

_R_GLASSO = """
start <- proc.time()[3]; runs <- 0
repeat {
  S <- crossprod(X) / nrow(X)
  for (alpha in alphas) fit <- glasso(S, alpha, penalize.diagonal = FALSE)
  runs <- runs + 1; if (proc.time()[3] - start > 0.5) break
}
result <- c((proc.time()[3] - start) / runs, (fit$wi + t(fit$wi)) / 2)
"""


def ours(X, alphas, penalize_diagonal):
    """Each tool gives its seconds, and its last precision."""
    if len(alphas) == 1:
        model = MultilevelGraphicalLasso(alphas[0], penalize_diagonal=penalize_diagonal)
        return timed(lambda: model.fit(X).sparse_precision_, 0.5)
    path = partial(graphical_lasso_path, alphas=alphas, penalize_diagonal=penalize_diagonal)
    return timed(lambda: path(X).precisions[-1], 0.5)


def pyhuge(X, alphas):
    from pyhuge import huge_glasso

    def solve():
        return huge_glasso(X.T @ X / len(X), list(alphas), verbose=False).icov[-1]

    return timed(solve, 0.5)


def r_glasso(X, alphas, limit):
    result = in_r(_R_GLASSO, X, alphas, limit)
    return result[0], result[1:].reshape(X.shape[1], -1)


def apart(function, *arguments, limit=None):
    with get_context("forkserver").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(limit)


def compare(label, X, alphas, limit):
    tools = {"ours": (False, partial(apart, ours, X, alphas, False))}
    if shutil.which("Rscript"):
        tools["R glasso"] = False, partial(r_glasso, X, alphas, limit)
    if find_spec("pyhuge"):
        tools["ours with the diagonal"] = True, partial(apart, ours, X, alphas, True)
        tools["pyhuge"] = True, partial(apart, pyhuge, X, alphas, limit=limit)
    results = []
    for name, (diagonal, run) in tools.items():
        try:
            seconds, precision = run()
            reached = residual(X, precision, alphas[-1], diagonal, 200)
            results.append(f"{name} {1e3 * seconds:.3g} ms (residual {reached:.0e})")
        except (TimeoutError, subprocess.TimeoutExpired):
            results.append(f"{name} over {limit:g} s")
    print(f"{label}: {'; '.join(results)}", flush=True)


def first(name, width, folder):
    label, X = load(name, folder)
    return f"{width} of {label}", np.ascontiguousarray(X[:, :width])


def fits(folder, limit):
    cases = [
        (*first("sp500", 2, folder), 0.1),
        (*first("sp500", 10, folder), 0.1),
        (*questionnaire(folder)[::2], 0.05),
        (*first("fmri", 39, folder), 0.1),
        (*first("fmri", 116, folder), 0.1),
        (*load("fmri", folder), 0.1),
    ]
    for label, X, alpha in cases:
        compare(f"fit, {label}, alpha {alpha}", X, [alpha], limit)


def paths(folder, limit):
    for label, X in (
        first("sp500", 10, folder),
        questionnaire(folder)[::2],
        first("fmri", 39, folder),
    ):
        compare(f"100 penalties, {label}", X, grid(X, 0.01, 100), limit)


def search(X):
    seconds, model = timed(lambda: MultilevelGraphicalLassoCV().fit(X), 0.5)
    return seconds, model.alpha_


def searches(folder, limit):
    """Neither peer cross-validates, so a whole search stands beside their one fit at its alpha."""
    for label, X in first("fmri", 39, folder), load("sp500", folder), load("fmri", folder):
        seconds, alpha = apart(search, X)
        print(f"default cross-validation, {label}: {seconds:.3g} s")
        compare(f"one fit at its alpha of {alpha:.3g}", X, [alpha], limit)


def genome(folder, alpha, max_memory):
    label, X = load("leukemia", folder)
    model = MultilevelGraphicalLasso(alpha, max_memory=max_memory)
    seconds = timed(lambda: model.fit(X), 0)[0]
    return (
        f"{label}, alpha {alpha}, max_memory {max_memory}: {seconds:.1f} s in {model.n_iter_} "
        f"sweeps; peak {peak_bytes() / 1e9:.2f} GB; {model.sparse_precision_.nnz} non-zeros; "
        f"optimality {model.optimality_:.0e}; error bound {model.error_bound_:.0e}"
    )


def genomes(folder, limit):
    label, X = most_variable_genes(2000, folder)
    compare(f"fit, {label}, alpha 0.5", X, [0.5], limit)
    for alpha, max_memory in (0.6, 10**9), (0.5, "auto"):
        print(apart(genome, folder, alpha, max_memory), flush=True)


PARTS = {part.__name__: part for part in (fits, paths, searches, genomes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, help=f"{DATA_HELP}; and bfi.npz (answers, with NaN)")
    parser.add_argument("--limit", type=float, default=15, help="seconds for a peer's run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    get_context("forkserver").set_forkserver_preload(["sklearn.covariance"])
    print_versions("numpy", "scipy", "pyhuge")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.data, arguments.limit)
