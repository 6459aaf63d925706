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
