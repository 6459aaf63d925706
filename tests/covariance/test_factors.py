import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn import config_context
from sklearn.covariance import GraphicalLasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import FactorGraphicalLasso as Model
from sklearn_mlsparse import (
    MultilevelGraphicalLasso,
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    MultilevelGraphicalLassoStARS,
    RankTransformer,
)
from sklearn_mlsparse.datasets import make_chain_graph, make_hub_graph


def hidden(n_samples=400, size=40, count=2):
    """A chain under some factors, with their scores and loadings."""
    rng = np.random.default_rng(1)
    scores, loadings = rng.standard_normal((n_samples, count)), rng.normal(0, 0.8, (count, size))
    return (
        make_chain_graph(n_samples, size, random_state=0)[0] + scores @ loadings,
        scores,
        loadings,
    )


def assert_is_the_chain(edges, size, least=0.95):
    true = np.abs(edges["source"] - edges["target"]) == 1
    assert true.sum() >= least * (size - 1) and true.mean() >= 0.9


@pytest.mark.filterwarnings("ignore:X has an exact linear", "ignore:Neighbouring rows")
@parametrize_with_checks([Model(MultilevelGraphicalLassoIC(alphas=4))])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("n_samples", "size", "count"), [(400, 40, 2), (150, 200, 3)])
def test_it_finds_the_factors_and_the_graph_in_any_units(n_samples, size, count):
    X, _, loadings = hidden(n_samples, size, count)
    units = 10 ** np.linspace(-3, 3, size)
    model = Model().fit(X * units + units)
    assert model.n_factors_ == count
    assert_is_the_chain(model.edges(), size, 0.9)
    components, true = model.components_ / units, loadings.T @ loadings
    assert np.linalg.norm(components.T @ components - true) < 0.3 * np.linalg.norm(true)
    assert model.nodes()["degree"].sum() == 2 * len(model.edges()["source"])


@pytest.mark.parametrize(
    ("make", "correlation"),
    [(make_chain_graph, 0.4), (make_chain_graph, 0.9), (make_hub_graph, 0.6)],
)
def test_a_graph_with_large_eigenvalues_is_no_factor(make, correlation):
    X, _ = make(400, 30, correlation=correlation, random_state=0)
    model = Model().fit(X)
    assert model.n_factors_ == 0 and model.components_.shape == (0, 30)
    assert_allclose(model.precision_, MultilevelGraphicalLassoIC().fit(X).precision_, atol=1e-6)


def test_an_error_in_the_factors_leaves_no_false_edges():
    rng = np.random.default_rng(100)
    X, _ = make_chain_graph(1000, 50, correlation=0.7, random_state=0)
    X += np.outer(rng.standard_normal(1000), rng.standard_normal(50))
    edges = Model(n_factors=1).fit(X).edges()
    assert_array_equal(np.abs(edges["source"] - edges["target"]), np.ones(49))


def test_scores_are_those_of_the_dense_density():
    X, scores, _ = hidden(count=3)
    model = Model(n_factors=2).fit(X[:300] + 5, confounds=scores[:300, 0] + 2)
    covariance = (
        np.linalg.inv(model.estimator_.precision_) + model.components_.T @ model.components_
    )
    assert_allclose(model.covariance_, covariance, atol=1e-8)
    assert_allclose(model.precision_ @ covariance, np.eye(40), atol=1e-8)
    test, known = X[300:] + 5, scores[300:, :1] + 2
    centred = test - model.location_ - known @ model.confound_coef_
    assert abs(centred.mean()) < 0.1
    expected = multivariate_normal(cov=covariance).logpdf(centred).mean()
    assert model.score(sp.csr_array(test), confounds=known) == pytest.approx(expected)
    distances = np.einsum("ij,ij->i", centred @ model.precision_, centred)
    assert_allclose(model.mahalanobis(test, confounds=known), distances)
    with pytest.raises(ValueError, match="fitted with 1 confounds, and got 0"):
        model.score(test)


@pytest.mark.parametrize(
    "table", [pd.DataFrame, pl.DataFrame, lambda own: pd.DataFrame(own).values]
)
def test_confounds_give_the_graph_of_residuals_made_by_hand(table):
    X, scores, _ = hidden(count=1)
    batch = np.array(["b", "a", "c", "a"] * 100)
    design = np.column_stack([np.ones(400), scores[:, 0], batch == "b", batch == "c"])
    X += design[:, 2:] @ np.random.default_rng(2).normal(0, 2, (2, 40))
    before, confounds = X.copy(), {"age": 1e4 * scores[:, 0], "batch": batch}
    model = Model(n_factors=0).fit(X, confounds=table(confounds))
    residuals = X - design @ np.linalg.lstsq(design, X)[0]
    expected = MultilevelGraphicalLassoIC(n_samples=397).fit(residuals)
    assert_allclose(model.precision_, expected.precision_, atol=1e-6)
    assert_is_the_chain(model.edges(), 40)
    assert_array_equal(X, before)
    if isinstance(table, type):
        swapped = table(dict(reversed(confounds.items())))
        assert model.score(X, confounds=swapped) == pytest.approx(expected.score(residuals))
    with pytest.raises(ValueError, match="category 'z', which fit did not see"):
        model.score(X[:1], confounds=table({"age": [1.0], "batch": ["z"]}))


@pytest.mark.parametrize(
    "estimator",
    [
        MultilevelGraphicalLasso(0.2, standardize=True),
        MultilevelGraphicalLassoCV(cv=2, n_refinements=2),
        MultilevelGraphicalLassoStARS(n_subsamples=4),
    ],
)
def test_around_any_estimator_with_labels(estimator):
    X = pd.DataFrame(hidden()[0], columns=np.arange(100, 140))
    edges = Model(estimator, n_factors=2).fit(X).edges()
    assert_is_the_chain({name: column[:39] for name, column in edges.items()}, 40)
    assert edges["source"].min() == 100 and not hasattr(estimator, "location_")


def test_in_a_pipeline_under_a_search():
    X, scores, _ = hidden(count=3)
    with config_context(enable_metadata_routing=True):
        model = Model(MultilevelGraphicalLasso(0.1)).set_fit_request(confounds=True)
        pipeline = make_pipeline(RankTransformer(), model.set_score_request(confounds=True))
        search = GridSearchCV(pipeline, {"factorgraphicallasso__n_factors": [0, 2, 12]}, cv=2)
        search.fit(X, confounds=scores[:, :1])
    assert search.best_estimator_[-1].n_factors_ == 2


X, SCORES, _ = hidden(30, 6)


@pytest.mark.parametrize(
    ("params", "fit", "error", "message"),
    [
        ({"n_factors": 6}, {}, ValueError, "room for at most 5"),
        ({"n_factors": "all"}, {}, ValueError, "n_factors must be"),
        ({"estimator": GraphicalLasso()}, {}, TypeError, "one of this package's"),
        ({"estimator": MultilevelGraphicalLasso(max_memory=1000)}, {}, MemoryError, "max_memory"),
        ({}, {"confounds": SCORES[1:]}, ValueError, "confounds has 29 rows, and X has 30"),
        ({}, {"confounds": np.where(SCORES > 1, np.nan, 0)}, ValueError, "Confound 0 has missing"),
        ({}, {"confounds": ["a", None] * 15}, ValueError, "Confound 0 has missing"),
        ({}, {"confounds": 2 * X[:, 3] + 1}, ValueError, "explain column 3 of X wholly"),
        ({}, {"confounds": np.arange(30).astype(str)}, ValueError, "leaves nothing"),
        ({}, {"y": SCORES}, ValueError, "Pass confounds by name"),
        ({}, {"X": np.where(X > 2, np.nan, X)}, ValueError, "NaN.*fill them in"),
        ({}, {"X": X * (np.arange(6) > 0)}, ValueError, "zero variance in column 0"),
    ],
)
def test_bad_input_leaves_no_model(params, fit, error, message):
    model = Model(**params)
    with pytest.raises(error, match=message):
        model.fit(**{"X": X, **fit})
    assert vars(model) == model.get_params(deep=False)
