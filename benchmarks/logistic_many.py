"""Time logistic fits with many classes, and with many rows of one-hot fields.

python benchmarks/logistic_many.py [--data FOLDER] [--parts classes real tall] [--no-peers]
"""

import tracemalloc
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from logistic_data import command_line, load, objective
from logistic_table import L1
from measuring import print_versions
from sklearn.linear_model import LogisticRegression

from sklearn_mlsparse import MultilevelL1LogisticRegression


def make_classes(n_samples, n_features, n_classes):
    """Gaussian classes, each of which differs from the rest in about ten features."""
    rng = np.random.default_rng(0)
    marked = rng.random((n_classes, n_features)) < 10 / n_features
    y = np.arange(n_samples) % n_classes
    return (marked * rng.normal(0, 1.2, marked.shape))[y] + rng.normal(size=(len(y), n_features)), y


def make_one_hot(n_samples, n_fields=20):
    """As many columns as rows. Levels follow Zipf's law, and a tenth of them have an effect."""
    rng, n_levels = np.random.default_rng(0), n_samples // n_fields
    shares = np.cumsum(np.arange(1, n_levels + 1) ** -1.1)
    levels = np.searchsorted(shares / shares[-1], rng.random((n_samples, n_fields)))
    indices = (levels + n_levels * np.arange(n_fields)).astype(np.int32).ravel()
    starts = np.arange(0, len(indices) + 1, n_fields)
    X = sp.csr_matrix((np.ones(len(indices)), indices, starts), (n_samples, n_levels * n_fields))
    scores = X @ (rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.1))
    return X, scores - scores.mean() - 1 + rng.logistic(size=n_samples) > 0


def report(name, model, X, y):
    start = perf_counter()
    model.fit(X, y)
    seconds, value = perf_counter() - start, objective(model, X, y, model.C)
    n_nonzero = np.count_nonzero(model.coef_)
    print(f"{name}: {seconds:.2f} s, objective {value:.9g}, {n_nonzero:,} non-zeros", flush=True)


def classes(arguments):
    for n_samples, n_classes, C in (10_000, 30, 0.1), (10_000, 300, 0.1), (3000, 334, 1):
        X, y = make_classes(n_samples, 300, n_classes)
        model = MultilevelL1LogisticRegression(C=C)
        report(f"{n_samples} x 300, {n_classes} classes, C={C}", model, X, y)
        tracemalloc.start()
        model.fit(X, y)
        print(f"  peak memory beside X: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


def real(arguments):
    for name in ("news20", "news20_counts", "mnist") if arguments.data else ("text", "tall"):
        report(name, MultilevelL1LogisticRegression(), *load(name, arguments.data, multiclass=True))


def tall(arguments):
    X, y = make_one_hot(arguments.rows)
    for intercept in True, False:
        models = {"ours": MultilevelL1LogisticRegression(fit_intercept=intercept)}
        # liblinear's intercept is a column like any other, which makes its descent crawl.
        if not (arguments.no_peers or (intercept and arguments.rows > 100_000)):
            models["liblinear"] = LogisticRegression(
                solver="liblinear", fit_intercept=intercept, random_state=0, **L1
            )
        for name, model in models.items():
            report(f"one-hot, fit_intercept={intercept}, {name}", model, X, y)


if __name__ == "__main__":
    PARTS = {"classes": classes, "real": real, "tall": tall}
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the one-hot data")
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    print_versions("sklearn-mlsparse", "scikit-learn", "numpy")
    for part in arguments.parts:
        PARTS[part](arguments)
