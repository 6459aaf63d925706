"""Fit random small problems on awkward data, and judge each outcome in plain NumPy.

    python tools/random_problems.py --count 20000

A fit must end in a verified optimum, a ConvergenceWarning with a valid model, or an error that
names the cause. Anything else is a fault, is printed, and makes the exit status 1. Problem ``k``
depends on ``k`` alone, so ``--first k --count 1 --verbose`` repeats it. Even numbers are graphical
lassos and odd ones logistic regressions; with ``--joint`` all are joint graphical lassos. It needs
the ``test`` extra and a POSIX system.
"""

import argparse
import re
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_mlsparse import (
    JointGraphicalLasso,
    MultilevelGraphicalLasso,
    MultilevelL1LogisticRegression,
    logistic_path,
)
from sklearn_mlsparse.covariance._solve import small

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import covariance_reference
import joint_reference
import logistic_reference

SECONDS = 30  # Of processor time, after which a fit counts as hung.
EPS = np.finfo(np.float64).eps
CAUSES = re.compile(
    "zero variance|unbounded|lost in rounding|needs an invertible|variance of X overflows|contains "
    "NaN|has no weight|values beyond|no value above|square and symmetric"
)
STORAGES = [*logistic_reference.STORAGES.values(), np.array, np.array, np.array]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def make_features(rng):
    size = pick(rng, *rng.integers(1, 13, 40), *rng.integers(13, 36, 9), rng.integers(60, 140))
    n = pick(rng, 2, 3, *rng.integers(4, 30, 4), *rng.integers(30, 150, 6))
    X = rng.standard_normal((n, size))
    some, others = rng.integers(size, size=(2, 1 + size // 5))
    X = pick(
        rng,
        X,
        X + np.roll(X, 1, axis=1),
        X.cumsum(axis=1),
        X + pick(rng, 0.5, 2, 30) * rng.standard_normal((n, 2)) @ rng.standard_normal((2, size)),
        X + 2 * rng.standard_normal((n, size))[:, np.arange(size) // rng.integers(2, 8)],
        rng.standard_cauchy((n, size)),
        rng.poisson(np.exp(X + X[:, :1] - 1)).astype(float),
        (pick(rng, -1, 0, 1) < X + X[:, :1]).astype(float),
    )
    if rng.random() < 0.2:
        X[:, some] = pick(rng, 1, -2) * X[:, others]
        X[:, some] += pick(rng, 0, 1e-10, 1e-6, 1e-3) * rng.standard_normal((n, len(some)))
    if rng.random() < 0.07:
        X[:, some] = pick(rng, 0, 0.1, 1)
    if rng.random() < 0.07:
        X[rng.integers(n), some] = pick(rng, 1e2, 1e4, 1e8)
    if rng.random() < 0.2:
        X = X * 10 ** (pick(rng, 1, 2, 4) * rng.uniform(-1, 1, size))
    if rng.random() < 0.15:
        X = X + pick(rng, 1, 100, 1e4) * X.std(axis=0)
    if rng.random() < 0.005:
        X[rng.integers(n), some] = pick(rng, np.nan, 1e200)
    elif rng.random() < 0.2:
        X = X.astype(np.float32)
    return X


def shared_params(rng):
    return {
        "tol": pick(rng, 1e-2, 1e-4, 1e-4, 1e-4, 1e-7),
        "max_iter": pick(rng, 1, 3, *[100] * 18),
        "warm_start": bool(rng.random() < 0.15),
        "random_state": pick(rng, None, int(rng.integers(100))),
    }


def make_graphical_lasso(rng):
    X = make_features(rng)
    size, params = X.shape[1], shared_params(rng)
    params["penalize_diagonal"], params["assume_centered"] = map(bool, rng.random(2) < (0.4, 0.15))
    params["solver"] = pick(rng, "auto", "dense", "bcd", "bcd")
    if params["solver"] == "bcd":
        params["acceleration"] = pick(rng, *covariance_reference.ACCELERATIONS)
        params["block_size"] = pick(rng, 256, 256, 1 + size // 2, 1 + size // 4)
        if size > 40:  # With a tiny alpha a cycle takes half a second: 100 would pass for a hang.
            params["max_iter"] = min(params["max_iter"], 10)
    if rng.random() < 0.25:
        choices = pick(rng, [0.1, 1, 5], [1, np.inf], [0, 1, 1, 1, 1, 1, 1, np.inf], [0, np.inf])
        upper = np.triu(rng.choice(choices, (size, size)), 1)
        weights = upper + upper.T + np.diag(rng.choice([0, 1, 2], size))
        listed = np.nonzero(np.triu(weights != 1))
        params["penalty_weights"] = pick(rng, weights, (*listed, weights[listed]))
    with np.errstate(all="ignore"):
        S = covariance_reference.covariance(X, params["assume_centered"])
    finite = np.isfinite(S).all()
    typical = np.quantile(np.abs(S), pick(rng, 0.5, 0.9, 1)) if finite else 1
    params["alpha"] = pick(rng, 0, 0.01, 0.01, *typical * 10 ** rng.uniform(-2.5, 0, 17))
    if finite and rng.random() < 0.2:
        noise = pick(rng, 0, 0, 0.03, 0.2) * np.triu(rng.standard_normal((size, size)), 1)
        S += (noise + noise.T) * np.sqrt(np.outer(S.diagonal(), S.diagonal()))
        return MultilevelGraphicalLasso(covariance="precomputed", **params), (S,)
    return MultilevelGraphicalLasso(**params), (pick(rng, *STORAGES)(X),)


def make_joint(rng):
    """Groups of very unequal sizes, with differences in their units and signs."""
    n_groups, params = pick(rng, 1, 2, 2, 3, 5, 9), shared_params(rng)
    X = make_features(rng)
    X = (
        np.hstack([X, make_features(rng).take(range(len(X)), 0, mode="wrap")])
        if rng.random() < 0.1
        else X
    )
    counts = rng.choice([2, 3, 10, len(X), len(X), len(X)], n_groups)
    tables = [X[rng.permutation(len(X))[:count]] for count in counts]
    for k, table in enumerate(tables):
        signs = pick(rng, 1, rng.choice([-1, 1], X.shape[1]))
        noise = pick(rng, 0, 1e-3, 0.3, 0.3) * rng.standard_normal(table.shape).astype(X.dtype)
        tables[k] = (table + noise) * signs * pick(rng, 1, 1, 1, 1, 0.01, 30)
    del params["random_state"]
    params["standardize"], params["assume_centered"] = map(bool, rng.random(2) < (0.4, 0.15))
    params["l1_ratio"] = pick(rng, 0.0, 0.0, 0.1, 0.5, 1.0)
    with np.errstate(all="ignore"):
        typical = np.quantile(np.abs(np.cov(tables[0].T)), pick(rng, 0.5, 0.9, 1))
    typical = typical if 0 < typical < np.inf and not params["standardize"] else 1
    alpha = pick(rng, 0.01, 0.1, *typical * 10 ** rng.uniform(-2.5, 0, 17))
    return JointGraphicalLasso(alpha, **params), ([pick(rng, *STORAGES)(X) for X in tables],)


def make_logistic(rng, grouped=False):
    X = make_features(rng)
    (n, size), params = X.shape, shared_params(rng)
    n_classes = min(pick(rng, 2, 2, 2, 3, 4), n)
    ranks = X[:, :3].argsort(axis=0).argsort(axis=0) / n - 0.5
    scores = pick(rng, 0, 3, 100) * ranks @ rng.standard_normal((ranks.shape[1], n_classes))
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    y[:n_classes] = np.arange(n_classes)
    params |= pick(rng, *logistic_reference.METHODS)
    params["C"] = pick(rng, 1.0, 1e6, *10 ** rng.uniform(-2, 3, 10))
    params["l1_ratio"] = pick(rng, 1.0, 1.0, 1.0, 0.5, 0.0)
    params["fit_intercept"] = bool(rng.random() < 0.7)
    if rng.random() < 0.2:
        params["penalty_weights"] = rng.choice([0, 0.1, 1, 1, 1, 1, 5, np.inf], size)
    weights = rng.choice([0, 0.01, 1, 1, 1, 50], n) if rng.random() < 0.2 else None
    if weights is not None:
        weights[0] = 1
    stored = pick(rng, *STORAGES)(X)
    if rng.random() < 0.3:
        params |= {"solver": "auto", "acceleration": "multilevel"}
    params["standardize"] = bool(rng.random() < 0.15)
    if rng.random() < 0.25:
        sizes = rng.choice([0, 0.01, 0.3, 1e8, np.inf, np.inf], (2, size))
        params["bounds"] = pick(rng, (0, np.inf), (-0.1, 0.5), (-sizes[0], sizes[1]))
    offset = None
    if rng.random() < 0.25:
        offset = pick(rng, 0.1, 1, 1, 30) * rng.standard_normal(
            (n, n_classes) if n_classes > 2 else n
        )
        offset += pick(rng, 0, 0, -5, 100)
    if grouped or rng.random() < 0.15:
        groups = pick(rng, np.arange(size), np.arange(size) // 3, rng.integers(4, size=size))
        params |= {"feature_groups": groups, "bounds": None}
        params |= {"solver": "auto", "acceleration": "multilevel"}
        if "penalty_weights" in params:
            params["penalty_weights"] = params["penalty_weights"][groups % size]
    return MultilevelL1LogisticRegression(**params), (stored, y, weights, offset)


def fit(model, data):
    """Whether it converged. Any other warning is an error, unless the data invites it."""
    with warnings.catch_warnings(record=True, action="error") as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.filterwarnings("ignore", "X is square, symmetric|The number of unique classes")
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            model.fit(*data[:3], **({"offset": data[3]} if len(data) > 3 else {}))
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    return not caught


def tightly(model, data, **params):
    """The same problem, solved afresh to a much smaller tolerance."""
    model = clone(model).set_params(tol=1e-10, max_iter=300, acceleration="multilevel", **params)
    fit(model, data)
    return model


def judge_graphical_lasso(model, data, converged):
    reference, (X,) = covariance_reference, data
    reference.assert_valid(model)
    A = model.precision_
    rounding = 10 * EPS * np.linalg.cond(A / np.sqrt(np.outer(A.diagonal(), A.diagonal())))
    allowed = model.error_bound_
    if converged:
        residual = reference.residual(model, X)
        assert residual <= 1.05 * model.tol + rounding, f"the residual is {residual:.2e}"
        allowed = min(allowed, model.tol / 10 * len(A))
    allowed += rounding * len(A)  # For that of the objectives below.
    if allowed < np.inf and not reference.duality_gap(model, X) <= allowed:  # The gap overstates.
        best = tightly(model, data, solver="dense")
        error = reference.objective(model, X) - reference.objective(best, X)
        assert error <= allowed, f"the error is {error:.2e}, and its bound {model.error_bound_:.2e}"


def judge_joint(model, data, converged):
    judge = joint_reference.Judge(model, *data)
    A, size = judge.A * judge.units, judge.A.shape[1]
    assert all((each != each.T).nnz == 0 for each in model.sparse_precisions_)
    assert np.isfinite(judge.objective()), "a precision is not positive definite"
    rounding, allowed = 10 * EPS * np.linalg.cond(A).max(), model.error_bound_
    if converged:
        residual = judge.residual()
        assert residual <= 1.05 * model.tol + rounding, f"the residual is {residual:.2e}"
        allowed = min(allowed, model.tol / 10 * size)
    gap = judge.gap()
    assert gap <= allowed + rounding * size, f"the gap is {gap:.2e}, and its bound {allowed:.2e}"


def judge_unbounded(model, data):
    """A semi-definite ``S`` with a penalty on each pair, well above rounding, has an optimum."""
    S = data[0]
    if model.covariance != "precomputed":
        S = covariance_reference.covariance(S, model.assume_centered)
    penalty = covariance_reference.penalties(model, len(S))
    scale = np.outer(*[(S.diagonal() + penalty.diagonal()) ** -0.5] * 2)
    np.fill_diagonal(penalty, np.inf)
    slack = min((penalty * scale).min(), 1)
    W = (1 - slack) * S * scale
    np.fill_diagonal(W, 1)
    assert np.linalg.eigvalsh(W)[0] < 1e-11, "a bounded problem was called unbounded"


def logistic_objective(model, coef, intercept, X, y, weights, offset):
    """In extended precision where there is any, so that it can judge a bound near rounding."""
    X, coef = X.astype(np.longdouble), coef.astype(np.longdouble)
    weights = np.ones(len(y)) if weights is None else weights
    scores = X @ coef.T + intercept + (0 if offset is None else offset.reshape(len(y), -1))
    if len(coef) > 1:  # A class without weight is left out of the objective.
        present = np.bincount(y, weights) > 0
        coef, scores[np.ix_(weights > 0, ~present)] = coef[present], -np.inf
    scores = np.hstack([0 * scores, scores]) if scores.shape[1] == 1 else scores
    scores = np.sort(scores - scores[np.arange(len(y)), y, None], axis=1)
    losses = scores[:, -1] + np.log1p(np.exp(scores[:, :-1] - scores[:, -1:]).sum(axis=1))
    if model.standardize:
        centred = X - np.average(X, axis=0, weights=weights)
        coef = coef * np.sqrt(np.average(centred**2, axis=0, weights=weights))
    lengths, squares = np.abs(coef).sum(axis=0), (coef**2).sum(axis=0)
    if model.feature_groups is not None:  # Each column pays an equal part of its group's term.
        together = np.equal.outer(model.feature_groups, model.feature_groups)
        lengths = np.sqrt(together @ squares / together.sum(axis=1))
    paid = model.l1_ratio * lengths + (1 - model.l1_ratio) * squares / 2
    if model.penalty_weights is not None:
        paid = paid * np.where(paid > 0, model.penalty_weights, 0)
    return model.C * (weights @ losses) + paid.sum()


def end_of_a_path(model, X, y, weights, offset):
    """The last model of a path down to ``model.C``, its error bound, and whether all converged."""
    params = {name: value for name, value in model.get_params().items() if name != "C"}
    Cs = model.C * np.geomspace(0.05, 1, 12)
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        path = logistic_path(X, y, Cs=Cs, sample_weight=weights, offset=offset, **params)
    assert caught or (path.optimality <= model.tol).all()
    return path.coefs[-1].toarray(), path.intercepts[-1], path.error_bound[-1], not caught


def judge_logistic(model, data, converged):
    """Against a tight solve: the fit, and under the default solver a path that ends at its C."""
    X, y, weights, offset = (*data, None)[:4]
    assert np.isfinite(model.coef_).all() and np.isfinite(model.intercept_).all()
    assert np.allclose(model.predict_proba(X, offset=offset).sum(axis=1), 1, atol=1e-5)
    assert model.optimality_ <= model.tol or not converged
    results = {"fit": (model.coef_, model.intercept_, model.error_bound_, converged)}
    if model.solver == "auto" and converged:
        results["path"] = end_of_a_path(model, X, y, weights, offset)
    data = (X.toarray() if sp.issparse(X) else X).astype(np.float64), y, weights, offset
    best = tightly(model, data, solver="newglmnet")
    optimum = logistic_objective(model, best.coef_, best.intercept_, *data)
    lower, upper = model.bounds or (-np.inf, np.inf)
    for name, (coef, intercept, bound, met_tol) in results.items():
        assert ((lower <= coef) & (coef <= upper)).all(), f"the {name} is out of bounds"
        error = logistic_objective(model, coef, intercept, *data) - optimum
        assert error <= bound, f"the {name}'s error is {error:.2e}, and its bound {bound:.2e}"
        if met_tol:
            message = f"the {name}'s objective is {error:.2e} above the optimum, {optimum:.2e}"
            assert error <= model.tol * optimum, message


def run(model, data):
    """The outcome's name. A fault raises."""
    judge = {JointGraphicalLasso: judge_joint, MultilevelGraphicalLasso: judge_graphical_lasso}
    try:
        if model.warm_start:
            name = "alpha" if type(model) in judge else "C"
            value = getattr(model, name)
            fit(model.set_params(**{name: 2 * value}), data)
            model.set_params(**{name: value})
        converged = fit(model, data)
    except ValueError as error:
        cause = CAUSES.search(str(error))
        if not cause:
            raise
        if cause[0] in ("unbounded", "lost in rounding"):
            judge_unbounded(model, data)
        return f"error: {cause[0]}"
    judge.get(type(model), judge_logistic)(model, data, converged)
    return "verified" if converged else "warned" if model.max_iter >= 100 else "warned, cut short"


def make_problem(number, joint=False, grouped=False):
    if grouped:
        return make_logistic(np.random.default_rng(number), grouped)
    make = make_joint if joint else (make_graphical_lasso, make_logistic)[number % 2]
    return make(np.random.default_rng(number))


def hung(*_):
    raise TimeoutError(f"no result in {SECONDS} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--step", type=int, default=1, help="2 keeps to one estimator")
    parser.add_argument("--joint", action="store_true", help="fit joint graphical lassos")
    parser.add_argument("--groups", action="store_true", help="only those with feature_groups")
    parser.add_argument("--verbose", action="store_true", help="print every outcome")
    args = parser.parse_args()
    signal.signal(signal.SIGPROF, hung)
    counts = Counter()
    for number in range(args.first, args.first + args.step * args.count, args.step):
        model, data = make_problem(number, args.joint, args.groups)
        start, detail, solver = time.process_time(), "", getattr(model, "solver", "joint")
        try:
            # These problems are all small, so one in three is kept from the compiled driver.
            with mock.patch.object(small, "_SMALL", 1) if number % 3 == 0 else nullcontext():
                outcome = run(model, data)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome = "FAULT"
            detail = f"{error!r:.100} at {Path(place.filename).name}:{place.lineno}"
        counts[type(model).__name__, solver, outcome] += 1
        if args.verbose or outcome == "FAULT":
            seconds = f"{time.process_time() - start:.2f} s"
            shape = [X.shape for X in data[0]] if args.joint else data[0].shape
            print(number, solver, shape, seconds, outcome, detail, flush=True)
    for (name, solver, outcome), count in sorted(counts.items()):
        print(f"{count:6} {name} {solver}: {outcome}")
    return any(outcome == "FAULT" for _, _, outcome in counts)


if __name__ == "__main__":
    sys.exit(main())
