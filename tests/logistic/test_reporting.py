"""What a fitted model or a path offers: tables, models, and cheap storage and prediction."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from logistic_reference import TIGHT, assert_same_model, make_data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_selection import RFE

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import logistic_path

LABELS = [list("abcdef"), [6, 5, 4, 3, 2, 1], [(side, at) for side in "lr" for at in range(3)]]


@pytest.mark.parametrize("model", [Model(), Model(standardize=True), Search(refit=False)], ids=repr)
@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sp.csr_array])
def test_standardized_coefficients_are_in_weighted_deviations(model, storage):
    X, y = make_data(n_features=8, n_classes=3)
    X, weights = X * np.logspace(2, 0, 8), np.arange(120) % 3
    X[:, 1] += 1e7
    model.fit(storage(X), y, weights)
    assert model.coef_[:, 1].any()
    assert_allclose(model.standardized_coef_, model.coef_ * X.repeat(weights, 0).std(axis=0))


def test_elimination_by_standardized_size_ignores_units():
    X, y = make_data(n_features=8)
    selector = RFE(Model(standardize=True), importance_getter="standardized_coef_")
    expected = selector.fit(X, y).ranking_
    assert_array_equal(selector.fit(X * np.logspace(3, -3, 8), y).ranking_, expected)


@pytest.mark.parametrize("labels", [None, *LABELS])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_table_names_each_non_zero_coefficient_strongest_first(labels, n_classes):
    X, y = make_data(n_features=6, n_classes=n_classes)
    X, y = X * np.logspace(-2, 2, 6), np.array(["no", "some", "yes"])[y]
    model = Model(C=0.06, standardize=True).fit(pd.DataFrame(X, columns=labels) if labels else X, y)
    table = model.coefficients()
    columns = [(labels or range(6)).index(label) for label in table["feature"]]
    rows = model.classes_.searchsorted(table["class"]) - (n_classes == 2)
    assert 1 < len(rows) == np.count_nonzero(model.coef_) < model.coef_.size
    assert rows.min() == 0
    assert_array_equal(table["coef"], model.coef_[rows, columns])
    assert_allclose(table["odds_ratio"], np.exp(table["coef"]))
    assert_allclose(table["standardized_coef"], table["coef"] * X.std(axis=0)[columns])
    assert (np.diff(np.abs(table["standardized_coef"])) <= 0).all()
    assert pd.DataFrame(model.sparsify().coefficients()).equals(pd.DataFrame(table))


@pytest.mark.parametrize("labels", LABELS)
def test_a_model_of_a_path_is_the_estimator_at_its_penalty(labels):
    X, y = make_data(n_features=6, n_classes=3)
    X, y, offset = pd.DataFrame(X, columns=labels), np.array(list("xyz"))[y], X[:, :3] / 9
    params = {"l1_ratio": 0.7, "penalty_weights": {labels[5]: 0}, **TIGHT}
    path = logistic_path(X, y, Cs=5, offset=offset, **params)
    model = pickle.loads(pickle.dumps(path)).model(-2)
    expected = Model(C=path.Cs[3], **params).fit(X, y, offset=offset)
    assert model.get_params() == expected.get_params()
    assert vars(model).keys() == vars(expected).keys() - {"history_"}
    assert_allclose(model.standardized_coef_, expected.standardized_coef_, atol=1e-6)
    assert list(model.coefficients()["feature"]) == list(expected.coefficients()["feature"])
    assert_array_equal(model.predict(X, offset=offset), expected.predict(X, offset=offset))
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.predict(X)


def test_a_wide_model_is_stored_and_served_by_its_non_zeros():
    X, y = make_data(n_classes=3, density=0.5)
    wide = sp.hstack([sp.csr_array((120, 100_000)), sp.csr_array(X)], format="csr")
    model = Model().fit(wide, y)
    stored = pickle.dumps(model)
    assert len(stored) < model.coef_.nbytes / 100
    assert_same_model(pickle.loads(stored), model, atol=0)
    model.coef_[0, -1] = 3
    tracemalloc.start()
    scores = model.decision_function(wide[:5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < model.coef_.nbytes / 10
    assert_allclose(scores, X[:5] @ model.coef_[:, -20:].T + model.intercept_)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_dense_rows_of_a_wide_model_follow_every_change_to_coef(n_classes):
    X, y = make_data(n_classes=n_classes)
    wide = sp.hstack([sp.csr_array((120, 100_000)), sp.csr_array(X)], format="csr")
    model, rows = Model().fit(wide, y), np.random.default_rng(0).normal(size=(3, 100_020))
    expected = model.coef_.copy()

    def check():
        for _ in range(2):
            scores = model.decision_function(rows).reshape(3, -1)
            assert_allclose(scores, rows @ expected.T + model.intercept_)

    check()
    model.coef_[0, 0] = expected[0, 0] = 1
    check()
    view = model.coef_[0]
    check()
    view[1] = expected[0, 1] = 2
    check()
    del view
    check()
    expected[0, 2] = 3
    model.coef_ = expected.copy()
    check()
    expected = Model().fit(wide[:, ::-1], y).coef_
    model.fit(wide[:, ::-1], y)
    check()

    tracemalloc.start()  # Float32 rows are converted, but only in the columns that are used.
    model.predict(np.broadcast_to(np.float32(1), rows.shape))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 10


@pytest.mark.parametrize(("solver", "ran"), [("saga", "newglmnet"), ("cdn", "cdn")])
def test_every_model_names_its_solver(solver, ran):
    X, y = make_data()
    models = [kind(solver=solver, max_iter=999).fit(X, y) for kind in (Model, Search)]
    models.append(logistic_path(X, y, Cs=[0.1], solver=solver).model(0))
    assert [model.solver_ for model in models] == [ran] * 3
