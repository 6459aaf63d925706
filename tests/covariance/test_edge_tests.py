import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter

from sklearn_mlsparse import compare_networks, edge_tests
from sklearn_mlsparse.covariance._selection import path_solver
from sklearn_mlsparse.datasets import make_chain_graph


def chain(n_samples=300, size=30, correlation=0.5, seed=0):
    return make_chain_graph(n_samples, size, correlation=correlation, random_state=seed)[0]


def in_chain(table):
    return np.abs(table["source"] - table["target"]) == 1


def assert_same_tables(table, expected):
    assert list(table) == list(expected) and len(table["source"])
    for name, column in table.items():
        assert_allclose(column, expected[name], rtol=1e-5, atol=1e-12)


def test_with_many_samples_it_is_the_classical_test():
    """A weak chain, so that the p-values span many orders of magnitude."""
    X = chain(20_000, 8, 0.03)
    table, A = edge_tests(X, fdr=1), np.linalg.inv(np.cov(X.T))
    i, j = table["source"], table["target"]
    partial = -A[i, j] / np.sqrt(A[i, i] * A[j, j])
    assert len(i) == 28 and (np.diff(table["p_value"]) >= 0).all()
    assert_allclose(table["partial_correlation"], partial, atol=2e-3)
    t = np.abs(partial) * np.sqrt((20_000 - 8) / (1 - partial**2))
    assert_allclose(stats.norm.isf(table["p_value"] / 2), t, atol=0.25)
    assert_allclose(table["upper"] - table["lower"], 2 * 1.96 / np.sqrt(20_000), rtol=0.05)
    assert_allclose(table["q_value"], stats.false_discovery_control(table["p_value"]))


@pytest.mark.parametrize(
    ("n_samples", "size", "correlation", "tails"), [(100, 150, 0.8, None), (1000, 40, 0.95, 5)]
)
def test_false_pairs_have_uniform_p_values(n_samples, size, correlation, tails):
    X = chain(n_samples, size, correlation)
    if tails:
        X /= np.sqrt(np.random.default_rng(1).chisquare(tails, (n_samples, 1)))
    table = edge_tests(X, fdr=1)
    true, p_values = in_chain(table), table["p_value"]
    assert stats.kstest(p_values[~true], "uniform").statistic < 0.06
    assert np.mean(p_values[~true] < 0.01) < 0.02
    assert np.mean(table["q_value"][true] < 0.05) > 0.9
    partial = correlation / (1 + correlation**2)
    assert np.mean((table["lower"][true] < partial) & (partial < table["upper"][true])) > 0.85


def test_screening_loses_no_discovery():
    X, Y = chain(100, 60), chain(150, 60, -0.3, seed=1)
    for test, samples in ((edge_tests, [X]), (compare_networks, [X, Y])):
        every = test(*samples, fdr=1)
        assert len(every["source"]) == 60 * 59 / 2
        for fdr in (0.01, 0.3, 0.9):
            expected = {name: column[every["q_value"] <= fdr] for name, column in every.items()}
            assert_same_tables(test(*samples, fdr=fdr), expected)


def test_variables_that_the_graph_leaves_out_are_still_conditioned(monkeypatch):
    """As on a genome, a tight cluster uses up all the pairs that the first fit may have."""
    monkeypatch.setattr(path_solver, "_AUTO_EDGES", 0)
    monkeypatch.setattr(path_solver, "_AUTO_EDGES_PER_VARIABLE", 1)
    rng = np.random.default_rng(0)
    cluster = 5 * rng.standard_normal((500, 1)) + rng.standard_normal((500, 30))
    table = edge_tests(np.hstack([chain(500, 40, 0.8), cluster]))
    own = table["source"] < 40
    assert in_chain(table)[own].sum() == 39 and own.sum() < 50


def test_counts_that_are_mostly_zero_give_no_discovery():
    rng = np.random.default_rng(0)
    X = np.log1p(rng.poisson(np.exp(rng.normal(-3, 1, 200) + 2 * rng.standard_normal((250, 200)))))
    assert len(edge_tests(sp.csr_array(X[:, (X > 0).sum(axis=0) > 2]))["source"]) == 0


def test_storage_units_labels_and_workers_do_not_matter(capsys):
    X = chain()
    expected = edge_tests(X)
    assert list(expected)[2:] == ["partial_correlation", "lower", "upper", "p_value", "q_value"]
    assert_same_tables(edge_tests(sp.csc_array(X)), expected)
    assert_same_tables(edge_tests((X + 100) * np.geomspace(1e-4, 1e4, 30)), expected)
    with joblib.parallel_config(backend="threading"):
        assert_same_tables(edge_tests(X, n_jobs=2, verbose=True), expected)
    assert "Screen" in capsys.readouterr().err
    named = edge_tests(pd.DataFrame(X, columns=np.arange(1, 31)))
    assert_array_equal(named["source"], expected["source"] + 1)


def test_confounds_and_factors_are_taken_out_at_their_cost():
    rng = np.random.default_rng(1)
    causes = rng.standard_normal((300, 3))
    X = chain() + causes @ rng.standard_normal((3, 30))
    design = np.column_stack([np.ones(300), causes])
    by_hand = edge_tests(X - design @ np.linalg.lstsq(design, X)[0], n_samples=297)
    assert_same_tables(edge_tests(X, confounds=causes), by_hand)
    assert in_chain(edge_tests(X)).mean() < 0.6
    for table in (by_hand, edge_tests(X, confounds=causes[:, :2], n_factors="auto")):
        assert in_chain(table).sum() == 29 and in_chain(table).mean() > 0.85


def test_time_series_need_bartletts_size():
    X = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((600, 30)), axis=0)
    with pytest.warns(UserWarning, match="bartlett"):
        assert len(edge_tests(X)["source"]) > 20
    assert len(edge_tests(X, n_samples="bartlett")["source"]) == 0


def test_a_copy_is_named_and_left_out():
    X = chain()
    with pytest.warns(UserWarning, match="leaves column 30 unconnected"):
        assert_same_tables(edge_tests(np.column_stack([X, -X[:, 4]])), edge_tests(X))


def test_two_samples_differ_in_the_changed_edges_alone():
    X, Y = chain(600), chain(400, seed=1)
    alike = [compare_networks(X, chain(400, seed=seed), fdr=1)["p_value"] for seed in range(1, 5)]
    assert stats.kstest(np.concatenate(alike), "uniform").statistic < 0.05
    Y[:, 10:] *= -1
    names = [f"v{k}" for k in range(30)]
    X, Y = pd.DataFrame(X, columns=names), pd.DataFrame(Y, columns=names)[names[::-1]]
    table = pd.DataFrame(compare_networks(X, 7 * Y, fdr=0.01))
    assert list(table) == ["source", "target", "first", "second", "p_value", "q_value"]
    assert table[["source", "target"]].values.tolist() == [["v9", "v10"]]
    assert_allclose(table[["first", "second"]], [[0.4, -0.4]], atol=0.1)
    table = compare_networks(X, Y, confidence_level=0.99, confounds=(np.arange(600), None))
    assert 0.5 < table["lower"][0] < 0.8 < table["upper"][0] < 1.1


@pytest.mark.parametrize("size", [1, 2])
def test_the_fewest_variables(size):
    assert len(edge_tests(chain(size=2)[:, :size])["source"]) == size - 1


X = chain(40, 5)


@pytest.mark.parametrize(
    ("samples", "params", "error", "message"),
    [
        ([X], {"fdr": 0}, ValueError, "fdr must be"),
        ([X], {"confidence_level": 95}, ValueError, "confidence_level must be"),
        ([X[:6]], {}, ValueError, "X is worth 6 samples.*at least 10"),
        ([X[:12]], {"confounds": X[12:24] ** 2}, ValueError, "X is worth 7 samples"),
        ([X], {"n_factors": 5}, ValueError, "room for at most 4"),
        ([X], {"confounds": X[:, 2]}, ValueError, "explain column 2"),
        ([np.where(X > 2, np.nan, X)], {}, ValueError, "X contains NaN.*fill them in"),
        ([X * [1, 0, 1, 1, 1]], {}, ValueError, "zero variance in column 1"),
        ([chain(40, 400)], {"fdr": 1, "max_memory": 10**7}, MemoryError, "smaller fdr"),
        ([X, X[:, 1:]], {}, ValueError, "Y has 4 features, where 5 are expected"),
        ([X, np.where(X > 2, np.inf, X)], {}, ValueError, "Y contains infinity"),
        ([X, X * [1, 0, 1, 1, 1]], {}, ValueError, "Y has zero variance in column 1"),
        ([pd.DataFrame(X), pd.DataFrame(X, columns=[0, 1, 2, 3, 9])], {}, ValueError, "labelled 9"),
        ([X, X], {"confounds": X[:, 0]}, ValueError, "tuple of two"),
    ],
)
def test_bad_input_is_named(samples, params, error, message):
    with pytest.raises(error, match=message):
        (edge_tests if len(samples) == 1 else compare_networks)(*samples, **params)


def test_an_array_is_compared_under_the_labels_of_a_frame():
    X, Y = (make_chain_graph(500, 5, random_state=seed)[0] for seed in (0, 1))
    changes = compare_networks(X, pd.DataFrame(Y * [-1, 1, 1, 1, 1], columns=list("abcde")))
    assert (changes["source"].tolist(), changes["target"].tolist()) == (["a"], ["b"])
