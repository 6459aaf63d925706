import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from covariance_reference import make_counts, make_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, rankdata, spearmanr
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import RankTransformer
from sklearn_mlsparse.covariance import _ranks

each_output = pytest.mark.parametrize("output", ["normal", "uniform"])


@parametrize_with_checks([RankTransformer(), RankTransformer("uniform")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_output
@pytest.mark.parametrize("chunk", [100, 1 << 20])
def test_the_ranks_are_scipys(output, chunk, monkeypatch):
    monkeypatch.setattr(_ranks, "CHUNK_ENTRIES", chunk)
    X = make_data(50, 7).round()
    X[::7, 1] = X[:20, 4] = np.nan
    expected = rankdata(X, axis=0, nan_policy="omit") / (np.isfinite(X).sum(axis=0) + 1)
    expected = norm.ppf(expected) if output == "normal" else expected
    before = X.copy()
    found = RankTransformer(output).fit_transform(X)
    assert_allclose(found, expected / np.nanstd(expected, axis=0), atol=1e-14)
    assert_array_equal(X, before)


def test_uniform_scores_have_spearmans_correlations():
    X = np.exp(make_data(50, 5).round(1))
    scores = RankTransformer("uniform").fit_transform(X)
    assert_allclose(np.cov(scores.T, bias=True), spearmanr(X).statistic)


def test_new_values_are_interpolated_and_a_constant_stays_finite():
    ranks = RankTransformer().fit([[0, 5], [10, 5], [30, 5]])
    end = 1.5**0.5
    found = ranks.transform([[-9, 1], [5, 5], [25, np.nan], [1e9, 9], [np.nan, 5]])
    assert_allclose(found[:, 0], [-end, -end / 2, 0.75 * end, end, np.nan])
    assert_array_equal(found[:, 1], [0, 0, np.nan, 0, 0])


@each_output
@pytest.mark.parametrize("storage", [sp.csr_matrix, sp.csc_array, sp.coo_array])
def test_sparse_input_stays_sparse(output, storage):
    X = make_counts(60, 6).toarray() * [1, -1, 1, 1, 1, 1]
    X[::9, 2], X[::5, 3], X[:, 4], X[:, 5] = np.nan, -2, 1 + np.arange(60), 0
    ranks, dense = RankTransformer(output).fit(storage(X)), RankTransformer(output).fit(X)
    found = ranks.transform(storage(X))
    assert type(found) is sp.csr_array and found.nnz <= np.count_nonzero(X)
    assert_allclose(found.toarray(), dense.transform(X) - dense.transform(0 * X[1:2]), atol=1e-14)
    assert_array_equal(ranks.transform(X), found.toarray())
    with pytest.warns(UserWarning, match="fitted to dense data"):
        assert_allclose(dense.transform(storage(X)).toarray(), found.toarray(), atol=1e-14)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_a_weight_is_a_repeated_row(storage):
    X, weights = make_counts(60, 6).toarray(), np.arange(60) % 3
    weighted = RankTransformer().fit(storage(X), sample_weight=weights)
    repeated = RankTransformer().fit(storage(X.repeat(weights, axis=0)))
    assert_allclose(weighted.transform(X), repeated.transform(X))


def test_frames_and_errors():
    frame = pd.DataFrame({"age": [30, None, 50], "dose": [1, 2, 2]}, dtype="Int64")
    found = RankTransformer().set_output(transform="pandas").fit_transform(frame)
    assert list(found) == ["age", "dose"] and found["age"].isna().tolist() == [False, True, False]
    ranks = RankTransformer()
    with pytest.raises(ValueError, match="no observed value in column 'dose'"):
        ranks.fit(frame.assign(dose=np.nan))
    assert vars(ranks) == ranks.get_params()
    with pytest.raises(ValueError, match="output_distribution must be"):
        RankTransformer("gaussian").fit(frame)
