"""What an intercept, many classes, more data, a path and a search cost in logistic regression."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
from logistic_data import GENERATED, REAL, command_line, load, make_dense, make_text, objective
from logistic_table import L1, OLD_SCIKIT_LEARN
from measuring import peak_bytes, print_versions, timed
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import train_test_split

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV, logistic_path


def intercept(options):
    """The time of a default fit with an intercept, over that without one."""
    for name, C in (REAL if options.data else GENERATED).items():
        X, y = load(name, options.data)
        without, free = (timed(partial(Model(C=C, fit_intercept=on).fit, X, y))[0] for on in (0, 1))
        print(f"{name}: {without:.3f} s without, {free:.3f} s with, {free / without:.2f} times")


def multinomial(options):
    """A default fit at C=1, beside saga's. Both objectives are shown; lower is better."""
    for name in ["news20", "mnist"] if options.data else ["text", "tall"]:
        X, y = load(name, options.data, multiclass=True)
        models = {"ours": Model(), "saga": LogisticRegression(solver="saga", random_state=0, **L1)}
        for label, model in list(models.items())[: 1 if options.no_peers else 2]:
            seconds, _ = timed(partial(model.fit, X, y))
            print(f"{name}, {label}: {seconds:.1f} s, objective {objective(model, X, y, 1):.2f}")


def scaling(_):
    """Time and working memory with ten times the rows, and ten times the columns."""
    problems = {
        "dense": (make_dense, (5000, 500), 0.02),
        "sparse": (lambda n, p: make_text(n, p, length=p // 500), (20_000, 20_000), 0.5),
    }
    for kind, (make, (n, p), C) in problems.items():
        base = None
        for shape in (n, p), (10 * n, p), (n, 10 * p):
            X, y = make(*shape)
            # C falls with the root of the rows, which keeps the noise features out alike.
            model = Model(
                C=C * (n / shape[0]) ** 0.5 * (shape[1] / p if kind == "sparse" else 1) ** 0.5
            )
            seconds, _ = timed(partial(model.fit, X, y))
            tracemalloc.start()
            model.fit(X, y)
            megabytes = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            base = base or (seconds, megabytes)
            print(
                f"{kind} {shape[0]} x {shape[1]}, {X.size} entries, C={model.C:.3g}: "
                f"{seconds:.3f} s ({seconds / base[0]:.1f} times), {megabytes:.1f} MB "
                f"({megabytes / base[1]:.1f} times), {np.count_nonzero(model.coef_)} non-zeros"
            )


def path(options):
    """A default path of 20 penalties, over a cold fit at its last."""
    for name in ["news20", "leukemia"] if options.data else ["text", "wide"]:
        X, y = load(name, options.data)
        seconds, result = timed(partial(logistic_path, X, y))
        cold, _ = timed(partial(Model(C=result.Cs[-1]).fit, X, y))
        print(
            f"{name}, C from {result.Cs[0]:.3g} to {result.Cs[-1]:.3g}: path {seconds:.3f} s, "
            f"cold fit {cold:.3f} s, {seconds / cold:.1f} times"
        )


def search(options):
    """Five folds beside LogisticRegressionCV with liblinear, on our default grid and on its."""
    X, y = load("news20" if options.data else "text", options.data)
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.1, random_state=0)
    newer = {"l1_ratios": [1], "use_legacy_attributes": False}
    peer = partial(LogisticRegressionCV, solver="liblinear", random_state=0)
    peer = partial(peer, **(L1 if OLD_SCIKIT_LEARN else newer))
    for Cs in logistic_path(X, y, Cs=10).Cs, np.logspace(-4, 4, 10):
        makers = {"ours": MultilevelL1LogisticRegressionCV, "liblinear": peer}
        for label, make in list(makers.items())[: 1 if options.no_peers else 2]:
            seconds, model = timed(partial(make(Cs=Cs, scoring="accuracy").fit, X, y))
            print(
                f"C from {Cs[0]:.3g} to {Cs[-1]:.3g}, {label}: {seconds:.2f} s, "
                f"C={np.max(model.C_):.3g}, test accuracy {model.score(X_test, y_test):.4f}"
            )


def huge(_):
    """A float32 array of more than 2**31 entries, in both orders. It needs 10 GB."""
    n, p, rng = 46_500, 46_500, np.random.default_rng(0)
    X = np.empty((n, p), dtype=np.float32)
    for first in range(0, n, 500):
        X[first : first + 500] = rng.integers(-2, 3, (500, p), dtype=np.int8)
    for order, data in (("C", X), ("Fortran", X.T)):
        y = data[:, -3:].sum(axis=1) + rng.logistic(size=n) > 0
        seconds, model = timed(partial(Model(C=1e-3, tol=1e-8).fit, data, y), 0)
        support = np.flatnonzero(model.coef_)
        residual = expit(data[:, support] @ model.coef_[0, support] + model.intercept_) - y
        slope = model.C * (residual.astype(np.float32) @ data)
        print(
            f"{order} order, {data.size} entries: {seconds:.1f} s, support {support} (true: the "
            f"last three), slopes there {slope[support]}, largest elsewhere "
            f"{np.abs(np.delete(slope, support)).max():.2f} (at most 1), peak memory "
            f"{peak_bytes() / 1e9:.1f} GB"
        )


PARTS = {f.__name__: f for f in (intercept, multinomial, scaling, path, search, huge)}


def main():
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="the default is all but huge")
    parser.add_argument("--no-peers", action="store_true", help="saga can take 20 minutes")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn[.]")
    print_versions("scikit-learn", "numpy", "scipy")
    for name in options.parts or list(PARTS)[:-1]:
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name](options)


if __name__ == "__main__":
    main()
