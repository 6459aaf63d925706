import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from covariance_reference import make_data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.covariance import GraphicalLasso
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse import (
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    MultilevelGraphicalLassoStARS,
    RankTransformer,
    bootstrap_edges,
)


def resamples(n_samples, count):
    """The rows that ``random_state=None`` draws."""
    draws = (
        np.random.default_rng([0, k]).integers(n_samples, size=n_samples) for k in range(count)
    )
    return [np.sort(rows) for rows in draws]


def partial_correlations(estimator, X, rows=slice(None)):
    """A search takes each row once, with its count as a weight."""
    if isinstance(rows, slice) or not hasattr(estimator, "alphas"):
        fitted = clone(estimator).fit(X[rows])
    else:
        distinct, counts = np.unique(rows, return_counts=True)
        fitted = clone(estimator).fit(X[distinct], sample_weight=counts)
    return getattr(fitted, "_final_estimator", fitted).partial_correlation_.toarray()


@pytest.mark.filterwarnings("ignore:.*The best alpha")
@pytest.mark.parametrize(
    ("estimator", "count", "storage"),
    [
        (Model(0.1, tol=1e-11), 41, np.array),
        (Model(0.1, standardize=True, tol=1e-11), 1, sp.csr_array),
        (MultilevelGraphicalLassoIC(), 8, np.array),
        (MultilevelGraphicalLassoCV(cv=2, n_refinements=2), 4, np.array),
        (MultilevelGraphicalLassoStARS(n_subsamples=4, threshold=0.2), 3, np.array),
        (make_pipeline(RankTransformer(), Model(0.1, tol=1e-11)), 6, pd.DataFrame),
    ],
)
def test_the_table_is_that_of_separate_fits(estimator, count, storage):
    X = make_data(120, 8)
    edges = bootstrap_edges(estimator, storage(X), n_resamples=count, confidence_level=0.9)
    whole = partial_correlations(estimator, X)
    draws = np.array([partial_correlations(estimator, X, rows) for rows in resamples(120, count)])
    i, j = edges["source"], edges["target"]
    assert sorted(zip(i, j, strict=True)) == list(
        zip(*np.triu(draws.any(0) | (whole != 0), 1).nonzero(), strict=True)
    )
    assert_allclose(edges["partial_correlation"], whole[i, j], atol=1e-9)
    expected = np.percentile(draws[:, i, j], [5, 95], axis=0)
    assert_allclose([edges["lower"], edges["upper"]], expected, atol=1e-9)
    assert_allclose(edges["frequency"], (draws[:, i, j] != 0).mean(axis=0))
    assert len(i) >= 7 and (np.diff(np.abs(edges["partial_correlation"])) <= 0).all()
    assert not hasattr(estimator, "n_features_in_")


def test_names_labelled_weights_and_holes():
    X = pd.DataFrame(make_data(80, 4), columns=list("abcd"))
    X.iloc[::9, 1] = np.nan
    weights = pd.DataFrame(1.0, list("dcba"), list("dcba"))
    weights.loc["a", "b"] = weights.loc["b", "a"] = 0
    edges = bootstrap_edges(Model(100, missing="em", penalty_weights=weights), X, n_resamples=5)
    assert pd.DataFrame(edges)[["source", "target", "frequency"]].values.tolist() == [["a", "b", 1]]
    assert pd.DataFrame(bootstrap_edges(Model(100), X.dropna(), n_resamples=3)).shape == (0, 6)


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    X, model = make_data(60, 200), Model(0.5)
    expected = bootstrap_edges(model, X, n_resamples=4, random_state=3)
    for backend, n_jobs in (("sequential", 1), ("threading", 3)):
        with joblib.parallel_config(backend=backend):
            found = bootstrap_edges(model, X, n_resamples=4, random_state=3, n_jobs=n_jobs)
        for name, column in found.items():
            assert_array_equal(column, expected[name])
    other = bootstrap_edges(model, X, n_resamples=4, random_state=4)
    assert not np.array_equal(other["lower"], expected["lower"])


@pytest.mark.parametrize("standardize", [False, True])
def test_a_column_that_is_constant_in_a_resample_is_unconnected_there(standardize):
    X = make_data(50, 2)
    X[1:] = 0
    edges = bootstrap_edges(Model(1e-3, standardize=standardize), X, n_resamples=20)
    assert 0 < edges["frequency"][0] == np.mean([0 in rows for rows in resamples(50, 20)]) < 1


def test_the_resamples_give_one_warning_and_show_progress(capsys):
    with pytest.warns(ConvergenceWarning) as caught:
        bootstrap_edges(Model(0.01, max_iter=1), make_data(), n_resamples=6, verbose=True)
    assert [warning.filename for warning in caught] == [__file__] * 2  # The first is of all rows.
    assert str(caught[1].message).startswith("6 of the 6 resamples warned")
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("estimator", "params", "error", "message"),
    [
        (Model(covariance="precomputed"), {}, ValueError, "Resampling needs samples"),
        (GraphicalLasso(), {}, TypeError, "one of this package's"),
        (Model(), {"n_resamples": 0}, ValueError, "n_resamples must be"),
        (Model(), {"confidence_level": 95}, ValueError, "confidence_level must be"),
        (Model(), {"n_jobs": 0}, ValueError, "n_jobs must be"),
        (Model(), {"n_resamples": 10**12}, MemoryError, "Use fewer resamples"),
    ],
)
def test_bad_input_is_refused(estimator, params, error, message):
    with pytest.raises(error, match=message):
        bootstrap_edges(estimator, make_data(60, 5), **params)


@pytest.mark.filterwarnings("ignore:.*The best alpha")
@pytest.mark.parametrize(
    ("estimator", "most"),
    [
        (MultilevelGraphicalLassoCV(cv=KFold(5, shuffle=True, random_state=0)), 8),
        (
            make_pipeline(
                RankTransformer(),
                MultilevelGraphicalLassoCV(cv=KFold(3, shuffle=True, random_state=0)),
            ),
            8,
        ),
        (MultilevelGraphicalLassoIC(), 0.5),
        (MultilevelGraphicalLassoIC(n_samples=100), 0.5),
    ],
)
def test_copies_of_a_row_are_no_evidence(estimator, most):
    X = np.random.default_rng(0).standard_normal((100, 12))
    assert bootstrap_edges(estimator, X, n_resamples=12)["frequency"].sum() < most


@pytest.mark.parametrize("chained", [False, True])
def test_weights_follow_their_rows(chained):
    X, model = make_data(90, 6), Model(0.1, tol=1e-11)
    weights = np.random.default_rng(0).integers(1, 4, 90)
    estimator = make_pipeline(StandardScaler(), model) if chained else model
    edges = bootstrap_edges(estimator, X, sample_weight=weights, n_resamples=1)
    (rows,), pairs = resamples(90, 1), (edges["source"], edges["target"])
    for column, own in (("partial_correlation", np.arange(90)), ("lower", rows)):
        expected = partial_correlations(estimator, X[own.repeat(weights[own])])[pairs]
        assert_allclose(edges[column], expected, atol=1e-9)
        assert expected.any()


def test_a_resample_has_at_least_two_rows():
    edges = bootstrap_edges(Model(0.1), np.array([[0.0, 1], [2, 5]]), n_resamples=20)
    assert_array_equal(edges["frequency"], [1])
