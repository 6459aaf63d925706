"""Errors and warnings that must name the true cause, in every estimator, search and function."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from covariance_reference import assert_same_precision, covariance, each_solver, make_data
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse import (
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    MultilevelGraphicalLassoStARS,
    RankTransformer,
    bootstrap_edges,
    graphical_lasso,
    graphical_lasso_path,
)
from sklearn_mlsparse.datasets import make_chain_graph

SEARCHES = [MultilevelGraphicalLassoCV(), MultilevelGraphicalLassoIC()]
ESTIMATORS = [Model(), *SEARCHES, MultilevelGraphicalLassoStARS()]
X3 = make_data(3, 3)
DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 4)]


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ma.array(X3, mask=np.eye(3) * [0, 1, 0]), "masked entries.*column 1"),
        (pl.DataFrame({"a": X3[0], "b": X3[1], "day": DAYS}), "column 'day': dates"),
        (pa.table({"a": X3[0], "b": X3[1], "day": DAYS}), "column 'day': dates"),
        (pl.DataFrame(X3).lazy(), "LazyFrame"),
        (pd.DataFrame(X3).astype(pd.SparseDtype(float, 1)), "fill value of 1.*columns 0, 1"),
    ],
    ids=["masked", "polars dates", "arrow dates", "lazy", "fill value"],
)
def test_the_shared_checks_reach_every_way_in(X, message):
    fitted = Model(0.1).fit(make_data(20, 3))
    for call in (
        *(clone(estimator).fit for estimator in ESTIMATORS),
        graphical_lasso_path,
        lambda X: graphical_lasso(X, 0.1),
        lambda X: bootstrap_edges(fitted, X),
        fitted.score,
        fitted.mahalanobis,
    ):
        with pytest.raises(ValueError, match=message):
            call(X)


def test_an_arrow_table_can_be_fitted_and_scored():
    X = make_data(30, 3)
    table = pa.table(dict(zip("abc", X.T, strict=True)))
    assert Model(0.1).fit(table).score(table) == pytest.approx(Model(0.1).fit(X).score(X))


@each_solver
def test_a_penalty_that_is_lost_in_rounding_is_not_called_unbounded(method):
    X = make_chain_graph(10, 30, random_state=0)[0] * 1e6
    for call in (Model(**method).fit, lambda X: graphical_lasso_path(X, alphas=[0.01], **method)):
        with pytest.raises(ValueError, match=r"lost in rounding.*standardize=True") as error:
            call(X)
        assert "unbounded" not in str(error.value)
    assert Model(0.1, standardize=True, **method).fit(X).sparse_precision_.nnz > 30


@pytest.mark.parametrize("unit", [1e-14, 1e-100])
@pytest.mark.parametrize("kind", ["precomputed", "centred", "centred sparse"])
def test_a_column_in_small_units_is_not_constant(unit, kind):
    X = make_data(60, 6) * [1, 1, unit, 1, 1, 1]
    X -= X.mean(axis=0)
    if kind == "precomputed":
        model = Model(0.1, covariance=kind).fit(covariance(X))
    else:
        model = Model(0.1, assume_centered=True).fit(sp.csr_array(X) if "sparse" in kind else X)
    assert_same_precision(model, Model(0.1).fit(X), atol=1e-3)
    assert_allclose(model.precision_[2, 2], 1 / X[:, 2].var())


@pytest.mark.parametrize("search", SEARCHES, ids=["cv", "ic"])
@pytest.mark.parametrize(
    ("coefs", "named"), [([0, 1, 0], "'b', 'd',"), ([2, 0, -1], "'a', 'c', 'd',")]
)
def test_dependent_columns_are_named_and_not_chased(search, coefs, named):
    X = pd.DataFrame(make_chain_graph(170, 3, random_state=0)[0], columns=list("abc"))
    with pytest.warns(UserWarning, match=f"exact linear dependence in columns {named}") as caught:
        model = clone(search).fit(X.assign(d=X @ coefs))
    assert [warning.filename for warning in caught] == [__file__]
    assert model.alpha_ > 1e-3


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_a_warning_that_is_an_error_leaves_the_estimator_as_it_was(estimator):
    model = clone(estimator).set_params(max_iter=1, tol=1e-12)
    with warnings.catch_warnings(action="error"), pytest.raises(ConvergenceWarning):
        model.fit(make_data(200, 20))
    assert vars(model) == model.get_params()


@pytest.mark.parametrize("kind", ["float32", "float64", "mixed", "sparse", "holes"])
def test_a_sum_of_shares_is_constant(kind):
    shares = np.random.default_rng(0).dirichlet(np.ones(7), 200)
    total = shares.astype(np.float64 if kind == "float64" else np.float32).cumsum(axis=1)[:, -1]
    X = np.c_[make_data(200, 4), total].astype(np.float32 if kind == "float32" else np.float64)
    assert np.ptp(X[:, 4]) > 0
    if kind == "holes":
        X[::7, 4] = np.nan
    if kind == "sparse":
        X = sp.csr_array(X)
    else:
        assert np.nanstd(RankTransformer().fit_transform(X)[:, 4]) == 0
    for estimator in ESTIMATORS:
        with pytest.raises(ValueError, match="zero variance in column 4"):
            clone(estimator).set_params(standardize=True, missing="em").fit(X)
    model = Model(0.01, standardize=True, penalize_diagonal=True, missing="em").fit(X)
    assert model.nodes()["degree"][4] == 0 and model.precision_[4, 4] == pytest.approx(100)


R = np.corrcoef(make_data(50, 5).T)
LABELLED = pd.DataFrame(R, list("abcde"), list("abcde"))
UPPER = np.triu(np.ones((5, 5), bool), 1)


@pytest.mark.parametrize(
    "S",
    [
        np.tril(R),
        np.triu(R),
        np.where(UPPER, np.nan, R),
        np.ma.array(R, mask=UPPER),
        LABELLED.iloc[::-1],
        LABELLED.mask(UPPER).iloc[[2, 0, 1, 4, 3]],
        pd.DataFrame(R, range(1, 6), list("12345")).iloc[::-1],
        pd.DataFrame(R, columns=[2, 0, 1, 4, 3]),
        pd.DataFrame(R[[1, 2, 0, 4, 3]], columns=[2, 0, 1, 4, 3]),
    ],
)
def test_a_published_matrix_is_read_as_it_comes(S):
    model = Model(0.1, covariance="precomputed")
    assert_same_precision(clone(model).fit(S), model.fit(R), atol=1e-12)
    search = MultilevelGraphicalLassoIC(covariance="precomputed", n_samples=50)
    assert_same_precision(clone(search).fit(S), search.fit(R), atol=1e-9)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_matrix_without_its_diagonal_is_told_to_fill_it(blank):
    with pytest.raises(ValueError, match="diagonal, which is 1 for correlations"):
        Model(covariance="precomputed").fit(np.where(UPPER, R, blank))


@pytest.mark.parametrize("S", [R, 9 * LABELLED, np.tril(R), sp.csr_array(R)])
def test_a_covariance_is_not_taken_for_samples(S):
    for call in (*(clone(estimator).fit for estimator in ESTIMATORS), graphical_lasso_path):
        with pytest.raises(ValueError, match="like a covariance matrix"):
            call(S)
    assert Model(0.01).fit(R[::-1]).sparse_precision_.nnz > 5


def test_a_precomputed_covariance_gives_no_means_to_impute_from():
    model, row = Model(0, covariance="precomputed").fit(R), [[np.nan, 1, 1, 1, 1]]
    with pytest.raises(ValueError, match="knows no means"):
        model.impute(row)
    expected = R[0, 1:] @ np.linalg.solve(R[1:, 1:], np.ones(4))
    assert model.set_params(assume_centered=True).impute(row)[0][0] == pytest.approx(expected)


def test_burts_indefinite_matrix_keeps_all_its_variables(cases):
    search = MultilevelGraphicalLassoIC(covariance="precomputed", n_samples=172)
    assert search.fit(np.load(cases.DATA / "burt.npz")["X"]).nodes()["degree"].all()


def test_an_indefinite_matrix_is_not_called_dependent():
    S = np.array([[1, 0.9, 0.9, 0.5], [0.9, 1, 0.55, 0.5], [0.9, 0.55, 1, 0.5], [0.5, 0.5, 0.5, 1]])
    with pytest.raises(ValueError, match=r"indefinite.*least eigenvalue.*-0.0\d"):
        Model(0.001, covariance="precomputed").fit(S)
    search = MultilevelGraphicalLassoIC(covariance="precomputed", n_samples=200, refit=False)
    with pytest.warns(UserWarning, match="indefinite") as caught:
        assert search.fit(S).nodes()["degree"].all()
    assert not any("dependen" in str(warning.message) for warning in caught)


def test_raw_counts_are_told_to_standardise():
    X = make_data(300, 12) * np.geomspace(1, 1e5, 12)
    for search in (
        MultilevelGraphicalLassoStARS(standardize=False, threshold=0.5),
        MultilevelGraphicalLassoCV(alphas=[1e11, 1e10, 1e8, 1e6, 1e4]),
    ):
        with pytest.warns(UserWarning, match="Set standardize=True"):
            search.fit(X)
