"""Labels, and classes without weight."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from logistic_reference import TIGHT, make_data
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import StabilitySelector, logistic_path

X6 = np.eye(6, 2)


@pytest.mark.parametrize(
    "y",
    [
        np.ma.array([0, 1, 1, 0, 1, 0], mask=[0, 0, 1, 0, 0, 0]),
        np.ma.array(list("abbaba"), mask=[0, 0, 1, 0, 0, 0]),
        ["a", "b", np.nan, "a", "b", "a"],
        ("a", "b", None, "a", "b", "a"),
        [True, False, None, True, False, True],
        pd.Series([True, False, None, True, False, True], dtype="boolean"),
        pd.Series([True, False, np.nan, True, False, True]),
        pd.Categorical(["a", "b", None, "a", "b", "a"]),
        pl.Series([True, False, None, True, False, True]),
        pl.Series(["a", "b", None, "a", "b", "a"]),
        pa.array([True, False, None, True, False, True]),
    ],
    ids=lambda y: type(y).__name__,
)
def test_a_missing_label_is_refused_by_name(y):
    fitted = [model.fit(X6, [0, 1] * 3) for model in (Model(), Search(Cs=[1], cv=2))]
    calls = Model().fit, Search().fit, logistic_path, StabilitySelector().fit
    for call in (*calls, *(model.score for model in fitted)):
        with pytest.raises(ValueError, match=r"y contains .*missing labels.* sample 2"):
            call(X6, y)


def test_a_class_may_be_called_nan():
    assert_array_equal(Model().fit(X6, ["nan", "dan"] * 3).classes_, ["dan", "nan"])


def test_masked_weights_are_refused():
    y, weights = [0, 1] * 3, np.ma.array(np.ones(6), mask=[1, 0, 0, 0, 0, 0])
    for call in (Model().fit, Model().fit(X6, y).score):
        with pytest.raises(ValueError, match="sample_weight"):
            call(X6, y, weights)


@pytest.mark.parametrize("params", [{}, {"class_weight": "balanced"}, {"fit_intercept": False}])
@pytest.mark.parametrize(("n_classes", "mean"), [(3, 0), (3, 1e4), (4, 0)])
def test_a_class_without_weight_is_as_good_as_dropped(params, n_classes, mean):
    X, y = make_data(n_classes=n_classes)
    X, kept = X + mean * params.get("fit_intercept", True), y != 1
    expected = Model(**params, **TIGHT).fit(X[kept], y[kept])
    model = Model(warm_start=True, **params, **TIGHT).fit(X, y, kept).fit(X, y, kept)
    probabilities = model.predict_proba(X)
    assert expected.coef_.any()
    assert_allclose(np.delete(probabilities, 1, axis=1), expected.predict_proba(X), atol=1e-5)
    assert probabilities[:, 1].max() < 1e-17
    path = logistic_path(X, y, Cs=[0.1, 1], sample_weight=kept, **params, **TIGHT)
    scores = X @ path.coefs[1].T + path.intercepts[1]
    assert_array_equal(scores.argmax(axis=1), model.predict(X))


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_classes", [3, 4])
def test_a_class_without_weight_loses_where_all_the_other_scores_are_low(n_classes, fit_intercept):
    X, y = make_data(n_classes=n_classes)
    params = {"bounds": (-np.inf, 0), "fit_intercept": fit_intercept}
    model = Model(**params).fit(X, y, y != 1)
    path = logistic_path(X, y, Cs=[1], sample_weight=y != 1, **params)
    far = X + 1e6
    for scores in model.decision_function(far), far @ path.coefs[0].T + path.intercepts[0]:
        assert np.delete(scores, 1, axis=1).max() < -1e4
        assert (scores[:, 1] < scores.max(axis=1) - 39).all()
    assert model.predict_proba(far)[:, 1].max() < 1e-17
    assert np.isfinite(model.predict_log_proba(far)).all()


@pytest.mark.parametrize(("n_classes", "absent"), [(2, 0), (2, 1), (3, 1)])
def test_an_offset_does_not_bring_back_a_class_without_weight(n_classes, absent):
    X, y = make_data(n_classes=n_classes)
    offset = np.tile(1e3 * (np.arange(n_classes) == absent), (len(y), 1))
    offset = np.diff(offset).ravel() if n_classes == 2 else offset
    model = Model().fit(X, y, y != absent, offset=offset)
    assert model.predict_proba(X, offset=offset)[:, absent].max() < 1e-17


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_warm_start_learns_a_class_that_had_no_weight(n_classes):
    X, y = make_data(n_classes=n_classes)
    expected = Model(**TIGHT).fit(X, y)
    model = Model(warm_start=True, **TIGHT).fit(X, y, y != 1).fit(X, y)
    assert (expected.predict(X) == 1).any()
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize(("n_classes", "only"), [(2, 0), (2, 1), (3, 1)])
def test_one_class_with_weight_is_always_predicted(n_classes, only):
    X, y = make_data(n_classes=n_classes)
    by_class = {label: float(label == only) for label in range(n_classes)}
    for model in (
        Model().fit(X, y, y == only),
        Model(class_weight=by_class).fit(X, y),
        Search(Cs=2).fit(X, y, y == only),
    ):
        assert_array_equal(model.predict_proba(X)[:, only], 1)
        assert not model.coef_.any()
    X[3, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN.* column 2"):
        Model().fit(X, y, y == only)
