"""From raw data to a network: what the selectors find, what they cost, and agreement with R.

    python benchmarks/covariance_networks.py [PART ...] [--data FOLDER]

The parts are recovery, genes, stars, em, bootstrap and agreement. The data is generated unless
FOLDER is given. stars, bootstrap and agreement need R, with its packages glasso and huge.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from covariance_common import DATA_HELP, grid, in_r, load, most_variable_genes, questionnaire
from measuring import timed

from sklearn_mlsparse import (
    MultilevelGraphicalLasso,
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    MultilevelGraphicalLassoStARS,
    RankTransformer,
    bootstrap_edges,
)
from sklearn_mlsparse.datasets import (
    make_chain_graph,
    make_hub_graph,
    make_planar_graph,
    make_random_graph,
)


def edge_set(precision):
    return set(zip(*sp.triu(precision, 1).nonzero(), strict=True))


def recovery(folder):
    """The shares of the chosen edges that are false, and of the true ones that are found."""
    selectors = {
        "EBIC, the default": MultilevelGraphicalLassoIC(),
        "EBIC, adaptive=False": MultilevelGraphicalLassoIC(adaptive=False),
        "EBIC, refit=False": MultilevelGraphicalLassoIC(refit=False),
        "StARS": MultilevelGraphicalLassoStARS(),
        "Cross-validation": MultilevelGraphicalLassoCV(),
    }
    graphs = {
        "chain": partial(make_chain_graph, 1000, 100, correlation=0.9),
        "hub": partial(make_hub_graph, 300, 100),
        "random": partial(make_random_graph, 500, 100),
        "mesh": partial(make_planar_graph, 200, 300),
    }
    print(f"{'false, found':22}", *(f"{name:10}" for name in graphs))
    for name, selector in selectors.items():
        cells = []
        for make in graphs.values():
            shares = []
            for seed in range(5):
                X, truth = make(random_state=seed)
                found, true = edge_set(selector.fit(X).sparse_precision_), edge_set(truth)
                shares.append(
                    (len(found - true) / max(len(found), 1), len(found & true) / len(true))
                )
            cells.append("{:.2f}, {:.2f}".format(*np.mean(shares, axis=0)))
        print(f"{name:22}", *cells)


def genes(folder):
    label, X = most_variable_genes(2000, folder)
    seconds, model = timed(lambda: MultilevelGraphicalLassoIC().fit(X))
    print(f"genes, {label}: {seconds:.2f} s for {len(model.edges()['source'])} edges")


def stars(folder):
    label, X = load("sp500", folder)
    X = np.ascontiguousarray(X[:, :200])
    alphas = grid(X, 0.1, 20)
    search = MultilevelGraphicalLassoStARS(alphas=alphas, penalize_diagonal=True)
    seconds, model = timed(lambda: search.fit(X))
    peer, alpha, *instability = in_r(
        """time <- system.time({ path <- huge(X, alphas, method = 'glasso', verbose = FALSE)
          fit <- huge.select(path, criterion = 'stars', verbose = FALSE) })[3]
        result <- c(time, fit$opt.lambda, fit$variability)""",
        X,
        alphas,
    )
    print(
        f"stars, 200 of {label}: {seconds:.2f} s for alpha {model.alpha_:.3g}; huge {peer:.1f} s "
        f"for {alpha:.3g}. Instabilities, on different subsamples:\n{model.instability_.round(3)}\n"
        f"{np.round(instability[: len(model.alphas_)], 3)}"
    )


def em(folder):
    label, X = load("sp500", folder)
    plain, _ = timed(lambda: MultilevelGraphicalLasso(0.1).fit(X))
    X[: len(X) // 3, ::10] = np.nan
    seconds, model = timed(lambda: MultilevelGraphicalLasso(0.1, missing="em").fit(X))
    print(
        f"em, {label}, every tenth column without its first third: {seconds:.2f} s for "
        f"{model.n_iter_} rounds, or {seconds / plain:.1f} plain fits"
    )
    label, X, _ = questionnaire(folder)
    search = MultilevelGraphicalLassoIC(missing="em")
    seconds, model = timed(lambda: search.fit(X))
    print(f"em, {label}, EBIC: {seconds:.2f} s, {len(model.edges()['source'])} edges")


def bootstrap(folder):
    label, _, X = questionnaire(folder)
    (path,) = in_r(
        """result <- system.time(for (k in 1:20) { S <- cor(X[sample(nrow(X), replace = TRUE), ])
          for (alpha in alphas) glasso(S, alpha, penalize.diagonal = FALSE) })[3] / 20""",
        X,
        grid(X, 0.01, 100),
    )
    print(f"bootstrap, {label}: R's glasso takes {path:.3f} s a path, over 20 resamples")
    for params in ({}, {"alphas": 100, "refit": False}):
        search = MultilevelGraphicalLassoIC(**params)
        seconds, _ = timed(lambda search=search: bootstrap_edges(search, X))
        print(
            f"bootstrap, {search}: 1,000 resamples in {seconds:.1f} s, "
            f"{seconds / (1000 * path):.3f} of the time of as many paths"
        )


def agreement(folder):
    label, _, X = questionnaire(folder)
    theirs = in_r("result <- cor(huge.npn(X, verbose = FALSE))", X)
    ours = np.corrcoef(RankTransformer().fit_transform(X).T).ravel()
    print(
        f"agreement, {label}: correlations differ from huge.npn's by {abs(ours - theirs).max():.1e}"
    )
    alphas = grid(X, 0.01, 100)
    alpha, *theirs = in_r(
        """n <- nrow(X); S <- cor(X); cost <- log(n) + 2 * log(ncol(X))
        fit <- function(alpha) glasso(S, alpha, thr = 1e-8, penalize.diagonal = FALSE)$wi
        ebic <- function(A) n * (sum(S * A) - log(det(A))) + cost * sum(A[upper.tri(A)] != 0)
        fits <- lapply(alphas, fit); best <- which.min(sapply(fits, ebic))
        result <- c(alphas[best], fits[[best]])""",
        X,
        alphas,
    )
    theirs = np.reshape(theirs, (X.shape[1], -1))
    model = MultilevelGraphicalLassoIC(alphas=alphas, refit=False).fit(X)
    print(
        f"agreement, EBIC: alpha {model.alpha_:.4g} and {len(edge_set(model.precision_))} edges; "
        f"R's glasso {alpha:.4g} and {len(edge_set(theirs))}; "
        f"{len(edge_set(model.precision_) ^ edge_set(theirs))} are in one graph only, and the "
        f"precisions differ by {abs(model.precision_ - theirs).max():.1e}"
    )


def main():
    parts = {part.__name__: part for part in (recovery, genes, stars, em, bootstrap, agreement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--data", type=Path, help=f"{DATA_HELP}; and bfi.npz (answers, with NaN)")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
