"""The paper's logistic table for the default and all six methods, beside four peers.

Each row is the time, at the loosest tolerance that suffices, to come within 1e-5 of the optimal
objective without an intercept. Each runs in a process of its own, until a fit passes --limit.
"""

import multiprocessing
import warnings
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
import sklearn
from logistic_data import GENERATED, REAL, command_line, load, objective
from measuring import print_versions, timed
from sklearn.linear_model import LogisticRegression

from sklearn_mlsparse import MultilevelL1LogisticRegression

ACCURACY = 1e-5
METHODS = {
    "default": ("auto", "multilevel"),
    "ML-newGLMNET": ("newglmnet", "multilevel"),
    "newGLMNET-continuation": ("newglmnet", "continuation"),
    "newGLMNET": ("newglmnet", None),
    "ML-CDN": ("cdn", "multilevel"),
    "CDN-continuation": ("cdn", "continuation"),
    "CDN": ("cdn", None),
}
PEERS = ["liblinear", "saga", "skglm", "snapml"]
OLD_SCIKIT_LEARN = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8)
L1 = {"penalty": "l1"} if OLD_SCIKIT_LEARN else {"l1_ratio": 1}


def make_model(method, C, tol, n_samples):
    shared = {"tol": tol, "fit_intercept": False, "max_iter": 100_000}
    if method in METHODS:
        solver, acceleration = METHODS[method]
        return MultilevelL1LogisticRegression(
            C=C, solver=solver, acceleration=acceleration, **shared
        )
    if method == "skglm":
        from skglm import SparseLogisticRegression

        return SparseLogisticRegression(alpha=1 / (C * n_samples), **shared)
    if method == "snapml":
        import snapml

        return snapml.LogisticRegression(
            penalty="l1", regularizer=1 / C, dual=False, n_jobs=1, **shared
        )
    return LogisticRegression(C=C, solver=method, random_state=0, **L1, **shared)


def measure(name, folder, method, C, optimum, pipe):
    warnings.simplefilter("ignore")
    X, y = load(name, folder)
    if method == "skglm":  # Its layout and its compilation are not counted.
        X = sp.csc_matrix(X) if sp.issparse(X) else np.asfortranarray(X)
        make_model(method, C, 1e-12, len(y)).set_params(alpha=1e-9, max_iter=2).fit(X[:, :20], y)
    if method == "snapml" and sp.issparse(X):
        X = sp.csr_matrix(X)
    error = np.nan
    for tol in 10.0 ** -np.arange(3, 12):
        pipe.send(error)
        seconds, model = timed(lambda tol=tol: make_model(method, C, tol, len(y)).fit(X, y), 1)
        error = objective(model, X, y, C) / optimum - 1
        if error <= ACCURACY:
            peak = model.history_["n_nonzero"].max() if method in METHODS else ""
            final, n_iter = np.count_nonzero(model.coef_), np.max(model.n_iter_)
            pipe.send(f"{seconds:9.3f} {tol:7.0e} {n_iter:10} {peak:8} {final:8}")
            return
    pipe.send("never within the accuracy")


def run_limited(limit, *arguments):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=measure, args=(*arguments, theirs))
    process.start()
    theirs.close()
    try:
        while not isinstance(news := ours.recv(), str):  # Each trial starts with the last's error.
            if not ours.poll(limit):
                return f"over {limit:g} s" + (f", after an error of {news:.0e}" if news > 0 else "")
        return news
    except EOFError:
        return "failed"
    finally:
        process.kill()
        process.join()


def main():
    parser = command_line(__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*REAL, *GENERATED])
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, *PEERS])
    parser.add_argument("--limit", type=float, default=30, help="seconds for one fit")
    options = parser.parse_args()
    if not options.data and set(options.cases or []) & set(REAL):
        parser.error("the real cases need --data")
    print_versions("scikit-learn", "skglm", "snapml", "numpy", "scipy")
    for name in options.cases or (REAL if options.data else GENERATED):
        (X, y), C = load(name, options.data), {**REAL, **GENERATED}[name]
        optimum = objective(make_model("ML-newGLMNET", C, 1e-8, len(y)).fit(X, y), X, y, C)
        print(f"\n{name}, {X.shape[0]} x {X.shape[1]}, C={C}, optimum {optimum:.9g}")
        print(f"{'':24}{'seconds':>9} {'tol':>7} {'iterations':>10} {'peak':>8} {'final':>8}")
        for method in options.methods or [*METHODS, *PEERS]:
            if method in ("skglm", "snapml") and not find_spec(method):
                row = "not installed"
            else:
                row = run_limited(options.limit, name, options.data, method, C, optimum)
            print(f"{method:24}{row}", flush=True)


if __name__ == "__main__":
    main()
