"""``MultilevelGraphicalLassoIC()`` against graphs that are known."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.datasets import load_breast_cancer
from threadpoolctl import threadpool_limits

from sklearn_mlsparse import MultilevelGraphicalLassoIC as Search
from sklearn_mlsparse.datasets import make_chain_graph, make_hub_graph, make_planar_graph


def pairs(matrix):
    matrix = getattr(matrix, "sparse_precision_", matrix)
    return set(zip(*map(np.ndarray.tolist, sp.triu(matrix, 1).nonzero()), strict=True))


def assert_recovers(model, truth, least=0.95, most=0.05):
    found, true = pairs(model), pairs(truth)
    assert len(found & true) >= least * len(true) and len(found - true) <= most * len(found)


def chain(n_samples=300, size=30, correlation=0.5):
    return make_chain_graph(n_samples, size, correlation=correlation, random_state=0)


def modules(n_samples, size):
    """Wide data in overlapping modules, as genes are."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((20, size)) * (rng.random((20, size)) < 0.1)
    return rng.standard_normal((n_samples, 20)) @ loadings + rng.standard_normal((n_samples, size))


@pytest.mark.parametrize(
    ("make", "shape", "params", "least"),
    [
        (make_chain_graph, (1000, 30), {"correlation": 0.95}, 1),
        (make_chain_graph, (40, 200), {"correlation": 0.9}, 0.95),
        (make_chain_graph, (200, 1500), {"correlation": 0.7}, 0.99),  # Too large to refit each.
        (make_hub_graph, (300, 100), {}, 0.98),
        (make_hub_graph, (200, 50), {"correlation": 0.85}, 0.98),
        (make_planar_graph, (2000, 100), {}, 0.9),
    ],
)
def test_it_finds_the_graph_and_estimates_it_without_shrinkage(make, shape, params, least):
    X, truth = make(*shape, random_state=0, **params)
    model = Search().fit(X)
    assert_recovers(model, truth, least)
    linked = model.precision_ != 0
    assert_allclose(model.covariance_[linked], np.cov(X.T, bias=True)[linked], atol=2e-3)


@pytest.mark.parametrize("standardize", [True, False])
def test_units_do_not_matter(standardize):
    X, truth = chain()
    units = 10 ** np.linspace(-4, 4, 30)
    plain, model = Search().fit(X), Search(standardize=standardize).fit(X * units + 7 * units)
    assert_recovers(model, truth)
    assert_allclose(model.precision_ * np.outer(units, units), plain.precision_, atol=1e-6)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_independent_counts_that_are_mostly_zero_get_next_to_no_edges(storage):
    rng = np.random.default_rng(0)
    X = np.log1p(rng.poisson(np.exp(rng.normal(-3, 1, 300) + 2 * rng.standard_normal((250, 300)))))
    X = storage(X[:, (X > 0).sum(axis=0) > 2])
    assert len(pairs(Search().fit(X))) <= 5
    assert len(pairs(Search(adaptive=False).fit(X))) > 25


def test_noise_gives_the_empty_graph_and_no_warning():
    assert not pairs(Search().fit(np.random.default_rng(0).standard_normal((200, 20))))


@pytest.mark.filterwarnings("ignore:Neighbouring rows")
def test_no_graph_of_the_grid_beats_the_choice():
    X = load_breast_cancer().data
    model = Search(adaptive=False).fit(X)
    grid = model.alphas_[0] * np.geomspace(1, 0.01, 20)
    each = [Search(alphas=[alpha]).fit(X).criterion_[0] for alpha in grid]
    assert model.criterion_.min() <= min(each) + 1 < each[0]


def test_the_grid_hardly_matters():
    X = modules(100, 200)
    graphs = [pairs(Search(alphas=length).fit(X)) for length in (10, 20, 50)]
    assert len(set.intersection(*graphs)) > max(0.9 * len(set.union(*graphs)), 100)


def test_memory_and_threads_do_not_change_the_choice():
    X = modules(60, 700)
    expected = pairs(Search(max_edges=5000).fit(X))
    with threadpool_limits(1):
        assert pairs(Search(max_edges=5000, max_memory=12_000_000).fit(X)) == expected != set()
    with pytest.warns(UserWarning, match="max_memory"):
        Search(max_memory=2_000_000).fit(X)


@pytest.mark.parametrize("params", [{}, {"refit": False}, {"missing": "em"}], ids=str)
@pytest.mark.parametrize("n_samples", [300, 28])
def test_a_copy_is_named_and_the_other_edges_stay(params, n_samples):
    X = pd.DataFrame(chain(n_samples, correlation=0.8)[0]).add_prefix("x")
    X["x29"] = 2 * X["x28"]
    if "missing" in params:
        X = X.mask(np.random.default_rng(0).random(X.shape) < 0.03)
    with pytest.warns(UserWarning, match="x28.*x29.*leaves column 'x29' unconnected"):
        found = pairs(Search(**params).fit(X))
    expected = pairs(Search(**params).fit(X.iloc[:, :29]))
    assert len(found ^ expected) <= 0.1 * len(expected) and 29 not in np.ravel(list(found))
    assert len(found) > 20 or params == {"refit": False}


def test_a_total_is_set_aside_and_not_its_parts():
    X, truth = chain()
    with pytest.warns(UserWarning, match="leaves column 0 unconnected"):
        model = Search().fit(np.column_stack([X[:, :10].sum(axis=1), X]))
    assert_recovers(model.sparse_precision_[1:, 1:], truth)


def test_weights_count_by_kishs_size_whatever_their_scale():
    X, truth = chain(1000)
    weights = np.random.default_rng(0).integers(1, 9, 1000)
    expected = Search().fit(X, sample_weight=weights)
    assert_recovers(expected, truth)
    assert expected.n_samples_ == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    for scale in (1 / weights.sum(), 1e6):
        model = Search().fit(X, sample_weight=scale * weights)
        assert_allclose(model.precision_, expected.precision_, atol=1e-6)


def test_counts_with_their_sum_are_repeated_rows():
    X, rng = chain(100, 10)[0], np.random.default_rng(0)
    counts = rng.integers(0, 4, 100)
    model = Search(n_samples=counts.sum()).fit(X, sample_weight=counts)
    repeated = Search().fit(rng.permutation(X.repeat(counts, axis=0)))
    assert_allclose(model.precision_, repeated.precision_, atol=1e-6)
    assert len(pairs(model)) >= 9


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_time_series(storage):
    X = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((1000, 40)), axis=0)
    with pytest.warns(UserWarning, match=r'correlation 0\.[78].*n_samples="bartlett"'):
        assert len(pairs(Search().fit(storage(X)))) > 20
    model = Search(n_samples="bartlett").fit(storage(X))
    assert len(pairs(model)) <= 1
    assert model.n_samples_ == pytest.approx(1000 * (1 - 0.64) / (1 + 0.64), rel=0.1)


def test_other_kinds_of_input():
    X, truth = chain(500)
    expected = Search().fit(X).precision_
    assert_allclose(Search().fit(sp.csr_array(X)).precision_, expected, atol=1e-6)
    model = Search(covariance="precomputed", n_samples=500).fit(np.cov(X.T, bias=True))
    assert_allclose(model.precision_, expected, atol=1e-6)
    X[np.random.default_rng(0).random(X.shape) < 0.15] = np.nan
    assert_recovers(Search(missing="em").fit(X), truth)


def test_free_and_forbidden_pairs_are_respected():
    X, truth = chain(500)
    model = Search(penalty_weights=([0, 3, 9, 5], [20, 9, 25, 6], [0, 0, 0, np.inf])).fit(X)
    found = pairs(model)
    assert {(0, 20), (3, 9), (9, 25)} | pairs(truth) - {(5, 6)} <= found
    assert (5, 6) not in found and len(found) < 36


def test_adaptive_weights_on_a_users_grid():
    X, truth = chain(1000, correlation=0.9)
    alphas = np.geomspace(3, 1e-4, 25)
    for refit in (True, False):
        model = Search(alphas=alphas, adaptive=True, refit=refit).fit(X)
        assert_array_equal(model.alphas_, alphas)
        assert_recovers(model, truth, most=0.1)


@pytest.mark.parametrize("size", [1, 2])
def test_the_fewest_variables(size):
    assert len(pairs(Search().fit(chain(size=2)[0][:, :size]))) == size - 1


def test_a_search_that_cannot_go_on_says_so():
    """The first three variables' correlations are not those of any data."""
    S = [[1, 0.9, 0.9, 0.5], [0.9, 1, 0.55, 0.5], [0.9, 0.55, 1, 0.5], [0.5, 0.5, 0.5, 1]]
    with pytest.warns(UserWarning, match="stopped.*no maximum likelihood estimate"):
        Search(covariance="precomputed", n_samples=200).fit(S)
