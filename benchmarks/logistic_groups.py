"""Group penalties and the relaxed lasso, beside R's glmnet and adelie.

A path has 50 penalties. Ours runs at the defaults, and a peer tightens its tolerance until each of
its objectives is within 1e-4 of ours.
"""

from functools import partial
from pathlib import Path

import numpy as np
import r_glmnet
import scipy.sparse as sp
from logistic_data import command_line, make_dense
from logistic_paths import ACCURACY, adelie_path
from measuring import timed
from scipy.special import logsumexp
from sklearn.model_selection import PredefinedSplit
from sklearn.preprocessing import OneHotEncoder, scale

from sklearn_mlsparse import MultilevelL1LogisticRegressionCV, logistic_path


def objectives(X, y, groups, Cs, coefs, intercepts):
    stacked = sp.vstack(coefs).toarray().reshape(len(Cs), -1, X.shape[1])
    for C, coef, intercept in zip(Cs, stacked, intercepts, strict=True):
        scores = X @ coef.T + intercept
        scores = np.hstack([0 * scores, scores]) if len(coef) == 1 else scores
        penalty = np.sqrt(np.bincount(groups) * np.bincount(groups, (coef**2).sum(axis=0))).sum()
        yield C * (logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]).sum() + penalty


def compare(name, X, y, groups, span, peer):
    def path(**params):
        Cs = logistic_path(X, y, Cs=1, **params).Cs * np.geomspace(1, span, 50)
        return timed(lambda: logistic_path(X, y, Cs=Cs, **params), 1)

    seconds, ours = path(feature_groups=groups)
    values = np.array([*objectives(X, y, groups, ours.Cs, ours.coefs, ours.intercepts)])
    print(f"{name}: ours {seconds:.2f} s, and without groups {path()[0]:.2f} s", flush=True)
    for tol in 0.1 ** np.arange(3, 12):
        seconds, *models = peer(X, y, 1 / (len(y) * ours.Cs), tol)
        excess = [*objectives(X, y, groups, ours.Cs, *models)] / values - 1
        if excess.max() <= ACCURACY:
            break
    print(f"  peer at {tol:.0e}: {seconds:.2f} s, {excess.min():+.0e} to {excess.max():+.0e}")


def grouped_multinomial(X, y, lambdas, tol):
    arguments = f'type.multinomial = "grouped", standardize = FALSE, thresh = {tol}'
    return r_glmnet.path(X, y, lambdas, arguments)


def relaxed():
    """Both choose among the same 20 penalties and five blends, on the same ten folds."""
    X, y = make_dense(2000, 200)
    Cs, folds = logistic_path(X, y, Cs=1).Cs * np.geomspace(1.1, 50, 20), np.arange(len(y)) % 10
    search = MultilevelL1LogisticRegressionCV(Cs=Cs, cv=PredefinedSplit(folds), relax=True)
    seconds, _ = timed(lambda: search.fit(X, y), 1)
    script = """timed(function() cv.glmnet(X, y, family = "binomial", lambda = lambdas,
        foldid = folds + 1, relax = TRUE, standardize = FALSE))
    keep("choice", c(fit$relaxed$lambda.min, fit$relaxed$gamma.min))
    keep("coef", coef(fit, s = "lambda.min", gamma = "gamma.min")[-1])"""
    theirs = r_glmnet.run(script, X=X, y=y, lambdas=1 / (len(y) * Cs), folds=folds)
    strength, gamma = theirs["choice"]
    print(f"relaxed: ours {seconds:.2f} s, C {search.C_:.4g}, share {search.relax_}")
    print(
        f"  glmnet {theirs['seconds'][0]:.2f} s, C {1 / len(y) / strength:.4g}, share {1 - gamma}"
    )
    print(f"  coefficients differ by {abs(search.coef_ - theirs['coef']).max():.0e}")


def main():
    parser = command_line(__doc__)
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    parser.add_argument("--parts", nargs="+", default=["classes", "factors", "relaxed"])
    options = parser.parse_args()
    if "classes" in options.parts:
        X, y = make_dense(100, 20_000, 10)
        if options.data:
            stored = np.load(Path(options.data, "sarcoma.npz"))
            X, y = scale(np.log(stored["X"].astype(float))), stored["y"]
        y = np.unique(y, return_inverse=True)[1]
        compare("ten classes", X, y, np.arange(X.shape[1]), 30, grouped_multinomial)
    if "factors" in options.parts and options.adelie:
        rng, levels = np.random.default_rng(0), np.arange(3, 33)
        X = OneHotEncoder().fit_transform(np.minimum(rng.zipf(1.3, (50_000, 30)), levels))
        groups = np.repeat(np.arange(30), levels)
        y = (rng.logistic(size=50_000) < X @ (rng.normal(size=len(groups)) * (groups % 2))) * 1
        compare(
            "30 factors", X, y, groups, 100, partial(adelie_path, options.adelie, groups=groups)
        )
    if "relaxed" in options.parts:
        relaxed()


if __name__ == "__main__":
    main()
