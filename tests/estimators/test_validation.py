import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator

from sklearn_mlsparse._estimators.data import check_features, check_finite
from sklearn_mlsparse._estimators.parameters import (
    check_flags,
    check_number,
    check_option,
    seed_from,
)
from sklearn_mlsparse._reporting.messages import name_columns

TABLE = np.array([[1.0, 0, 2], [0, 3, 4], [5, 6, 0], [7, 0, 8]])
NAMES = ["a", "b", "c"]


def checked(X, **rules):
    return check_features(BaseEstimator(), X, reset=True, **rules)


@pytest.mark.parametrize(
    ("good", "bad", "rules", "message"),
    [
        (0, -1e-9, {}, "a finite number of at least 0"),
        (np.float32(2), np.nan, {}, "a finite number"),
        (1e300, np.inf, {}, "a finite number"),
        (1, "1", {}, "a finite number"),
        (np.inf, np.nan, {"infinite": True}, "a number"),
        (1e-300, 0, {"above": True}, "a finite number above 0"),
        (1, 1.5, {"high": 1}, ".* and at most 1"),
        (np.int8(2), 2.0, {"integer": True}, "an integer"),
    ],
)
def test_check_number(good, bad, rules, message):
    check_number("alpha", good, 0, **rules)
    with pytest.raises(ValueError, match=f"alpha must be {message}"):
        check_number("alpha", bad, 0, **rules)


@pytest.mark.parametrize("bad", ["other", 1, ["auto"], np.arange(2)])
def test_options_and_flags(bad):
    check_option("solver", None, ("auto", None))
    with pytest.raises(ValueError, match="solver must be one of 'auto', None"):
        check_option("solver", bad, ("auto", None))
    check_flags(first=True, second=np.False_, third=1)
    with pytest.raises(ValueError, match="second must be True or False"):
        check_flags(first=True, second=2 * bad)


def test_seeds_repeat():
    assert seed_from(None) == seed_from(None)
    assert seed_from(1) == seed_from(np.random.RandomState(1)) != seed_from(2)
    assert type(seed_from(1)) is int


def test_name_columns():
    assert name_columns([1]) == "column 1"
    assert name_columns([0, 2], NAMES) == "columns 'a', 'c'"
    assert name_columns(range(7)) == "columns 0, 1, 2, 3, 4 and 2 more"


@pytest.mark.parametrize(
    "X",
    [
        TABLE.tolist(),
        TABLE.astype(int),
        TABLE.astype(">f8"),
        TABLE.astype(">f4"),
        TABLE.astype(object),
        pd.DataFrame(TABLE, columns=NAMES).astype("Int64"),
        pl.DataFrame(TABLE, schema=NAMES),
        sp.coo_array(TABLE),
        sp.lil_array(TABLE),
        sp.bsr_array(TABLE, blocksize=(2, 3)),
        sp.csc_matrix(TABLE.astype(int)),
    ],
    ids=lambda X: type(X).__name__,
)
def test_every_container_gives_native_floats(X):
    result = checked(X)
    assert result.dtype in (np.float32, np.float64) and result.dtype.isnative
    assert_array_equal(result.toarray() if sp.issparse(result) else result, TABLE)


@pytest.mark.parametrize("X", [TABLE, TABLE.astype(np.float32).T, sp.csc_array(TABLE)])
def test_floats_are_not_copied(X):
    assert checked(X) is X


@pytest.mark.parametrize(("value", "what"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("container", [np.array, sp.csr_array, sp.csc_array])
def test_non_finite_columns_are_named(container, value, what):
    X = np.zeros((20, 30), np.float32)
    X[-1, 1] = value
    with pytest.raises(ValueError, match=f"{what}.* in column 1\\."):
        checked(container(X))
    assert checked(container(X), finite=False).shape == X.shape


def test_storage_past_the_last_sparse_entry_is_ignored():
    X = sp.csr_array(TABLE)
    X.data[0] = np.nan
    X.data, X.indices = np.append(X.data, np.nan), np.append(X.indices, np.int32(2))
    with pytest.raises(ValueError, match=r"NaN.* in column 0\."):
        check_finite(X)


def test_an_overflowing_sum_is_not_infinity():
    X = np.full((4, 2), 3e38, dtype=np.float32)
    assert checked(X) is X


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_name_missing_values_and_text(frame):
    with pytest.raises(ValueError, match=r"missing values\) in column 'b'"):
        checked(frame({"a": [1.0, 2.0], "b": [1, None]}))
    with pytest.raises(ValueError, match="text in column 'b'"):
        checked(frame({"a": [1.0, 2.0], "b": ["1", "two"]}))


@pytest.mark.parametrize(
    "column",
    [pd.date_range("2020", periods=2), pd.to_timedelta([1, 2], "s"), [[1], [2]], [1j, 2j]],
    ids=["dates", "durations", "lists", "complex"],
)
def test_a_column_of_other_things_is_named(column):
    with pytest.raises(ValueError, match="not real numbers in column 'b'"):
        checked(pd.DataFrame({"a": [1.0, 2.0], "b": column}))


@pytest.mark.parametrize("container", [list, np.array])
def test_text_in_an_array_is_named(container):
    with pytest.raises(ValueError, match="text in column 1"):
        checked(container([[1, "one"], [2, "two"]]))


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, pl.DataFrame])
def test_refusing_numeric_data_does_not_box_every_entry(container):
    X = container(np.ones((20_000, 20)))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="minimum of 21"):
            checked(X, ensure_min_features=21)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * 8 * 20_000 * 20


def test_reordered_features_are_named():
    class Model(BaseEstimator):
        def fit(self, X):
            check_features(self, X, reset=True)
            return self

    frame = pd.DataFrame(TABLE, columns=NAMES)
    model = Model().fit(frame)
    assert_array_equal(check_features(model, frame, reset=False), TABLE)
    with pytest.raises(ValueError, match="Column 1 is 'c' where fit saw 'b'"):
        check_features(model, frame[["a", "c", "b"]], reset=False)


@pytest.mark.parametrize(
    ("layout", "array", "position", "value"),
    [
        ("csr", "indices", 0, 3),
        ("csr", "indices", 0, -1),
        ("csc", "indices", 0, 4),
        ("csr", "indptr", 0, 1),
        ("csr", "indptr", 1, 7),
        ("csr", "indptr", -1, 99),
        ("csr", "indptr", -1, 0),
        ("bsr", "indices", 0, 3),
        ("coo", "row", 0, 4),
        ("coo", "col", 0, -1),
    ],
)
def test_malformed_sparse_matrices_are_refused(layout, array, position, value):
    X = sp.csr_array(TABLE).asformat(layout)
    getattr(X, array)[position] = value
    with pytest.raises(ValueError, match=f"malformed {layout.upper()}"):
        checked(X)
