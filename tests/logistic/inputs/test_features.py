"""Labelled and faulty ``penalty_weights`` and ``bounds``."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from logistic_reference import assert_same_model, make_data
from numpy.testing import assert_array_equal

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import logistic_path

X, Y = make_data(n_features=3)
COLUMNS = dict(zip("abc", X.T, strict=True))
LOWER, UPPER = pd.Series({"c": -0.1, "a": -0.2, "b": 0}), pd.Series({"b": 0.1, "c": 0.2, "a": 0.3})


@pytest.mark.parametrize(
    ("table", "labels"),
    [
        (pd.DataFrame(COLUMNS), "abc"),
        (pl.DataFrame(COLUMNS), "abc"),
        (pa.table(COLUMNS), "abc"),
        (pd.DataFrame(X, columns=[2, 0, 1]), [2, 0, 1]),
    ],
    ids=["pandas", "polars", "arrow", "integers"],
)
def test_labelled_penalty_weights_are_aligned(table, labels):
    weights = pd.Series([1, np.inf, 0.5], index=list(labels)).iloc[[1, 2, 0]]
    expected = Model(penalty_weights=[1, np.inf, 0.5]).fit(X, Y)
    for given in (weights, weights.to_frame(), weights.to_frame().T):
        model = Model(penalty_weights=given).fit(table, Y)
        assert_same_model(model, expected, atol=1e-4)
    assert_array_equal(model.predict(table), expected.predict(X))
    search = Search(Cs=[1], penalty_weights=weights).fit(table, Y)
    path = logistic_path(table, Y, Cs=[1], penalty_weights=weights)
    assert_array_equal(search.coef_ != 0, [[True, False, True]])
    assert_array_equal(path.coefs[0].indices, [0, 2])
    with pytest.raises(ValueError, match="labels of penalty_weights do not match"):
        Model(penalty_weights=weights.rename({labels[0]: "z"})).fit(table, Y)


@pytest.mark.parametrize(
    "bounds",
    [
        (LOWER, UPPER),
        pd.DataFrame({"upper": UPPER, "lower": LOWER}).iloc[::-1],
        pd.DataFrame({"upper": UPPER, "lower": LOWER}).iloc[::-1].T,
        pd.DataFrame({"min": LOWER, "max": UPPER}).iloc[::-1],
        pd.DataFrame([LOWER, UPPER]),
        pd.Series({name: (LOWER[name], UPPER[name]) for name in "cab"}),
    ],
)
def test_labelled_bounds_are_aligned(bounds):
    frame = pd.DataFrame(COLUMNS)
    expected = Model(bounds=np.array([[-0.2, 0, -0.1], [0.3, 0.1, 0.2]])).fit(frame, Y)
    assert_same_model(Model(bounds=bounds).fit(frame, Y), expected, atol=0)
    assert (expected.coef_ != Model().fit(frame, Y).coef_).all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0.1, 1), "not exclude zero.* column 'a'"),
        ((-1, [1, -0.5, 1]), "not exclude zero.* column 'b'"),
        ((1, -1), "not cross"),
        ((np.nan, 1), "not be NaN"),
        (([0, 0], 1), "lower bounds must have one entry for each of the 3 features"),
        ([(0, 1)] * 3, "must be a pair"),
        (0, "must be None or a pair"),
        (("low", 1), "lower bounds must hold real numbers"),
        ((LOWER.rename({"a": "z"}), 1), "labels of the lower bounds do not match"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        Model(bounds=bounds).fit(pd.DataFrame(COLUMNS), Y)


@pytest.mark.parametrize(("table", "key"), [(pd.DataFrame(COLUMNS), "b"), (X, 1)])
def test_a_dict_leaves_the_other_columns_at_their_defaults(table, key):
    for given, plain in (
        ({"penalty_weights": {key: 0}}, {"penalty_weights": [1, 0, 1]}),
        ({"bounds": {key: (-0.01, 0.01)}}, {"bounds": ([-9, -0.01, -9], [9, 0.01, 9])}),
        ({"bounds": ({key: 0}, {key: 0})}, {"penalty_weights": [1, np.inf, 1]}),
    ):
        assert_same_model(Model(**given).fit(table, Y), Model(**plain).fit(X, Y), atol=1e-3)
    with pytest.raises(ValueError, match="penalty_weights names 'age', but X has no such column"):
        Model(penalty_weights={"age": 0}).fit(table, Y)
    with pytest.raises(ValueError, match=r"bounds must map each column to \(lower, upper\)"):
        Model(bounds={key: 0}).fit(table, Y)
