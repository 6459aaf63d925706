"""Paths of 100 penalties, ten-fold searches over them and stability selection, beside the peers.

Ours run at the defaults. On a path, R's glmnet and adelie tighten their tolerances tenfold until
every model is within 1e-4 of the best objective found; the time is of that last run. cv.glmnet
then gets that tolerance, the same folds and the same models. adelie needs NumPy 1, and so an
environment of its own: pip install adelie "numpy<2".
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import r_glmnet
import scipy.sparse as sp
from logistic_data import GENERATED, REAL, command_line, load, make_dense
from measuring import print_versions, timed
from scipy.special import log_softmax
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.model_selection import PredefinedSplit
from sklearn.preprocessing import scale

from sklearn_mlsparse import MultilevelL1LogisticRegressionCV, StabilitySelector, logistic_path

ACCURACY = 1e-4
N_FOLDS = 10
SMALL = {"cancer": load_breast_cancer, "wine": load_wine}  # Wine has three classes.
NOISY = {"noisy_wide": (500, 5000), "noisy_square": (1000, 1000)}  # Their supports grow large.


def objectives(X, y, Cs, coefs, intercepts):
    coefs = sp.vstack(coefs, format="csr")
    scores = X @ coefs.T
    scores = (scores.toarray() if sp.issparse(scores) else scores) + np.ravel(intercepts)
    scores = scores.reshape(len(y), len(Cs), -1)
    scores = np.dstack([0 * scores, scores]) if scores.shape[2] == 1 else scores
    losses = -log_softmax(scores, axis=2)[np.arange(len(y)), :, y].sum(axis=0)
    return Cs * losses + np.asarray(abs(coefs).sum(axis=1)).reshape(len(Cs), -1).sum(axis=1)


def glmnet_path(X, y, lambdas, tol):
    return r_glmnet.path(X, y, lambdas, f"standardize = FALSE, thresh = {tol}")


def adelie_path(python, X, y, lambdas, tol, groups=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sp.save_npz(folder / "X", X, False) if sp.issparse(X) else np.save(folder / "X", X)
        np.save(folder / "y", y)
        np.save(folder / "groups", np.arange(X.shape[1]) if groups is None else groups)
        np.save(folder / "lambdas", lambdas)
        script = Path(__file__).with_name("adelie_path.py")
        subprocess.run([python, "-E", script, folder, str(tol)], check=True)
        with np.load(folder / "result.npz") as result:
            return result["seconds"], [sp.load_npz(folder / "coefs.npz")], result["intercepts"]


def compare_paths(X, y, Cs, peers, first_tolerance):
    """Print each tool's time, and return each peer's with its tolerance."""
    seconds, path = timed(lambda: logistic_path(X, y, Cs=Cs))
    ours = objectives(X, y, Cs, path.coefs, path.intercepts)
    proven = (path.error_bound / ours).max()
    print(f"  path, ours      {seconds:8.3f} s, proven within {proven:.0e}", flush=True)
    results = {}
    for name, fit in peers.items():
        for tol in first_tolerance * 0.1 ** np.arange(8):
            theirs, *models = fit(X, y, 1 / (len(y) * Cs), tol)
            ratios = objectives(X, y, Cs, *models) / ours
            if ratios.max() <= 1 + ACCURACY:
                break
        errors = f"its error {ratios.max() - 1:.0e}, ours {1 / ratios.min() - 1:.0e}"
        print(f"  path, {name:10}{theirs:8.3f} s at {tol:.0e}, {errors}", flush=True)
        results[name] = theirs, tol
    return results


def compare_searches(X, y, Cs, tol):
    """Time our search, and cv.glmnet too unless its tolerance is None."""
    shuffled = np.random.default_rng(0).permutation(len(y))
    folds = np.empty(len(y), dtype=int)
    folds[shuffled[np.argsort(y[shuffled], kind="stable")]] = np.arange(len(y)) % N_FOLDS
    # glmnet holds lambda fixed on a fold's rows, which are fewer.
    fold_Cs = Cs * N_FOLDS / (N_FOLDS - 1)
    search = MultilevelL1LogisticRegressionCV(Cs=fold_Cs, cv=PredefinedSplit(folds))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best C")
        seconds, _ = timed(lambda: search.fit(X, y), 1)
    losses = -np.average(search.scores_[:, 0], axis=0, weights=np.bincount(folds))
    print(f"  search, ours    {seconds:8.3f} s, best held-out log loss {losses.min():.5f}")
    if tol is None:
        return
    script = f"""timed(function() cv.glmnet(X, y, family = "binomial", lambda = lambdas,
        foldid = folds + 1, standardize = FALSE, thresh = {tol})); keep("losses", fit$cvm / 2)"""
    out = r_glmnet.run(script, X=X, y=y, lambdas=1 / (len(y) * Cs), folds=folds)
    text = f"{out['losses'].min():.5f}, curves within {abs(out['losses'] - losses).max():.0e}"
    print(f"  search, glmnet  {out['seconds'][0]:8.3f} s, best held-out log loss {text}")


def main():
    parser = command_line(__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*SMALL, *REAL, *GENERATED, *NOISY])
    parser.add_argument("--parts", nargs="*", choices=["search", "stability"], help="beside paths")
    parser.add_argument("--adelie", metavar="PYTHON", help="the interpreter that has adelie")
    parser.add_argument("--first-tolerance", type=float, default=1e-5, help="of the peers")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    parts = ["search", "stability"] if options.parts is None else options.parts
    peers = {"glmnet": glmnet_path}
    if options.adelie:
        peers["adelie"] = lambda *arguments: adelie_path(options.adelie, *arguments)
    print_versions("numpy", "scipy", "scikit-learn")
    usual = ["leukemia", "news20", "mnist_products"] if options.data else GENERATED
    for name in options.cases or [*SMALL, *usual, *NOISY]:
        if name in SMALL:
            X, y = SMALL[name](return_X_y=True)
            X, span = scale(X), 1000
        elif name in NOISY:
            (X, y), span = make_dense(*NOISY[name]), 100
        else:
            (X, y), span = load(name, options.data), 100
        y = np.unique(y, return_inverse=True)[1]
        print(f"{name}, {X.shape[0]} x {X.shape[1]}, C over a ratio of {span}")
        Cs = logistic_path(X, y, Cs=1).Cs * np.geomspace(1, span, 100)
        rivals = peers if y.max() == 1 else {"glmnet": glmnet_path}
        times = compare_paths(X, y, Cs, {} if options.no_peers else rivals, options.first_tolerance)
        glmnet_seconds, tol = times.get("glmnet", (None, None))
        if "search" in parts and y.max() == 1:
            compare_searches(X, y, Cs, tol)
        if "stability" in parts and name in ("leukemia", "wide"):
            seconds, _ = timed(lambda X=X, y=y: StabilitySelector().fit(X, y), 1)
            beside = f", {seconds / glmnet_seconds:.1f} glmnet paths" if glmnet_seconds else ""
            print(f"  stability       {seconds:8.3f} s{beside}")


if __name__ == "__main__":
    main()
