import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from covariance_reference import make_counts, make_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, rankdata, spearmanr
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelGraphicalLasso, RankTransformer

each_output = pytest.mark.parametrize("output", ["normal", "uniform"])


NOT_REPEATS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "The scale of the weights does not matter."
    for kind in ("dense", "sparse")
}


@parametrize_with_checks([RankTransformer()], expected_failed_checks=lambda _: NOT_REPEATS)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_output
@pytest.mark.parametrize("n_samples", [50, 60_000])
def test_the_ranks_are_scipys(output, n_samples):
    X = make_data(n_samples, 7).round()
    X[::7, 1] = X[:20, 4] = np.nan
    expected = rankdata(X, axis=0, nan_policy="omit") / (np.isfinite(X).sum(axis=0) + 1)
    expected = norm.ppf(expected) if output == "normal" else expected
    before = X.copy()
    found = RankTransformer(output).fit_transform(X)
    assert_allclose(found, expected / np.nanstd(expected, axis=0), atol=1e-14 * n_samples / 50)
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
    with pytest.raises(ValueError, match="fitted to dense data"):
        dense.transform(storage(X))


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize("unit", [1, 1 / 60, 1e6, 1e-300])
def test_weights_are_shares_of_kishs_size(storage, unit):
    X, weights = make_counts(60, 6).toarray(), np.arange(60) % 3
    n = weights.sum() ** 2 / (weights @ weights)
    shares = weights @ (np.sign(X[:, None] - X) + 1) / 2 / weights.sum()
    expected = norm.ppf((n * shares + 0.5) / (n + 1))[weights > 0]
    expected /= expected.repeat(weights[weights > 0], axis=0).std(axis=0)
    found = (
        RankTransformer().fit(storage(X), sample_weight=unit * weights).transform(X[weights > 0])
    )
    assert_allclose(found - found[0], expected - expected[0], atol=1e-12)


LEVELS = ["never", "sometimes", "often", "always"]


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow"])
def test_ordered_categories_are_ranked_by_their_order(kind):
    codes, other = np.arange(40) % 4, make_data(40, 1)[:, 0]
    answers = [*np.array(LEVELS)[codes[:-1]].tolist(), None]
    frame = pd.DataFrame({"a": pd.Categorical(answers, LEVELS, ordered=True), "b": other})
    if kind == "polars":
        frame = pl.DataFrame({"a": pl.Series(answers, dtype=pl.Enum(LEVELS)), "b": other})
    elif kind == "arrow":
        frame = pa.Table.from_pandas(frame)
    ranks = RankTransformer()
    found = ranks.fit_transform(frame)
    expected = RankTransformer().fit_transform(np.c_[np.append(codes[:-1], np.nan), other])
    assert type(found) is type(frame)
    assert_array_equal(np.asarray(found), expected)
    text = pd.DataFrame({"a": ["always", "never"], "b": other[[3, 0]]})
    assert_array_equal(ranks.transform(text), expected[[3, 0]])
    with pytest.raises(ValueError, match="level 'rarely' in column 'a'"):
        ranks.transform(text.assign(a="rarely"))


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("labels", [list("abc"), [3, 1, 2], [("a", 1), ("a", 2), ("b", 1)]])
def test_labels_pass_through_a_pipeline(labels, output):
    frame = pd.DataFrame(np.abs(make_data(40, 3)).round(), columns=labels)
    pipeline = make_pipeline(RankTransformer(), MultilevelGraphicalLasso(0.01))
    assert (
        pipeline.set_output(transform=output).fit(frame)[-1].nodes()["feature"].tolist() == labels
    )
    expected = pipeline[-1].precision_
    pipeline.fit(frame.astype(pd.SparseDtype(float, 0)))
    assert pipeline[-1].nodes()["feature"].tolist() == labels
    assert_allclose(pipeline[-1].precision_, expected, atol=1e-6)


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
