"""The error rates of edge_tests and compare_networks, on graphs that are known.

python benchmarks/covariance_tests.py
"""

import warnings

import numpy as np
from scipy.signal import lfilter

from sklearn_mlsparse import compare_networks, edge_tests
from sklearn_mlsparse.datasets import make_chain_graph, make_hub_graph, make_planar_graph

SEEDS = range(5)


def heavy_tails(X, rng):
    return X / np.sqrt(rng.chisquare(5, (len(X), 1)))


def series(X, rng):
    return lfilter([1], [1, -0.7], X, axis=0)


def factor(X, rng):
    return X + np.outer(rng.standard_normal(len(X)), rng.normal(0, 1, X.shape[1]))


def skewed(X, rng):
    return np.exp(X)


def noisy(X, rng):
    return X + 0.5 * rng.standard_normal(X.shape)


# The graph, its samples and variables, what is done to the data, and the arguments of the tests.
CASES = {
    "Mesh, 1,000 x 100": (make_planar_graph, (1000, 100), {}, None, {}),
    "Mesh, 200 x 300": (make_planar_graph, (200, 300), {}, None, {}),
    "Chain at 0.95, 1,000 x 50": (make_chain_graph, (1000, 50), {"correlation": 0.95}, None, {}),
    "Chain at 0.9, 30 x 100": (make_chain_graph, (30, 100), {"correlation": 0.9}, None, {}),
    "Hub, 1,000 x 100": (make_hub_graph, (1000, 100), {}, None, {}),
    "Hub, 100 x 100": (make_hub_graph, (100, 100), {}, None, {}),
}
for name, change, params in (
    ("Student's t, 5 degrees", heavy_tails, {}),
    ("A time series", series, {}),
    ('The same, "bartlett"', series, {"n_samples": "bartlett"}),
    ("A hidden factor", factor, {}),
    ("The same, n_factors=1", factor, {"n_factors": 1}),
    ("Log-normal", skewed, {}),
    ("Measured with noise", noisy, {}),
):
    CASES[name] = (make_chain_graph, (1000, 50), {"correlation": 0.7}, change, params)


def rates(make, shape, graph_params, change, params, seed):
    """The share of false discoveries, those of true edges found and covered, and differences."""
    X, truth = make(2 * shape[0], shape[1], random_state=seed, **graph_params)
    X = X if change is None else change(X, np.random.default_rng(seed + 100))
    X, Y, A = X[: shape[0]], X[shape[0] :], truth.toarray()
    table = edge_tests(X, fdr=1, **params)
    i, j = table["source"], table["target"]
    partial = -A[i, j] / np.sqrt(A[i, i] * A[j, j])
    true, found = partial != 0, table["q_value"] <= 0.05
    covered = (table["lower"] <= partial) & (partial <= table["upper"])
    differences = len(compare_networks(X, Y, **params)["source"])
    false = (found & ~true).sum() / max(found.sum(), 1)
    return false, found[true].mean(), covered[true].mean(), differences


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Neighbouring rows")
    print(f"{'':28}false found cover differences")
    for name, case in CASES.items():
        means = np.mean([rates(*case, seed) for seed in SEEDS], axis=0)
        print(f"{name:28}" + "{:5.2f} {:5.2f} {:5.2f} {:5.1f}".format(*means), flush=True)
