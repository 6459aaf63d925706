import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator

from sklearn_mlsparse._estimators.data import check_features
from sklearn_mlsparse._estimators.labels import align, fitted_labels
from sklearn_mlsparse._estimators.tables import column_labels

TABLES = [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch]
WITH_GAP = np.array([[1.0, 3], [2, np.nan]])


class Model(BaseEstimator):
    def fit(self, X):
        check_features(self, X, reset=True)
        return self


def checked(X, **options):
    return check_features(Model(), X, reset=True, **options)


def by_type(value):
    return type(value).__name__


@pytest.mark.parametrize(
    "X",
    [
        np.ma.array([[1, 3], [2, 9]], mask=[[0, 0], [0, 1]]),
        np.ma.array([[1, 3], [2, np.inf]], mask=[[0, 0], [0, 1]], dtype=np.float32),
        list(np.ma.array([[1, 3], [2, 9]], mask=[[0, 0], [0, 1]])),
        np.array([[1, 3], [2, pd.NA]]),
        [[1, 3], [2, None]],
        pd.DataFrame({"a": [1, 2], "b": [3, pd.NA]}),
        pd.DataFrame({"a": [1, 2], "b": [3, None]}).astype("Int64"),
        pd.DataFrame({"a": [1, 2], "b": [3, None]}).astype("double[pyarrow]"),
        pl.DataFrame({"a": [1, 2], "b": [3, None]}),
        pa.table({"a": [1, 2], "b": [3, None]}),
        pa.table({"a": [1, 2], "b": pa.array([3, None]).dictionary_encode()}),
        pd.DataFrame({"a": [1, 2], "b": pd.Categorical([3, None])}),
        pd.DataFrame({"a": ["1", "2"], "b": pd.array([3, None], "Int8")}),
        pl.DataFrame({"a": [1, 2], "b": [Decimal(3), None]}),
    ],
    ids=by_type,
)
def test_missing_entries_are_named_or_become_nan(X):
    before = repr(X)
    with pytest.raises(ValueError, match=r"missing values\) in column (1|'b')"):
        checked(X)
    assert_array_equal(checked(X, allow_nan=True), WITH_GAP)
    assert repr(X) == before


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_a_null_among_booleans_becomes_nan(table):
    X = table({"a": [1.0, 2.0], "b": [True, None]})
    assert_array_equal(checked(X, allow_nan=True), [[1, 1], [2, np.nan]])


def test_infinity_is_refused_where_nan_is_allowed():
    with pytest.raises(ValueError, match=r"infinity in column 0\. A division by 0"):
        checked(WITH_GAP * [np.inf, 1], allow_nan=True)


def test_an_empty_mask_is_harmless():
    result = checked(np.ma.array(np.eye(2), mask=False))
    assert type(result) is np.ndarray
    assert_array_equal(result, np.eye(2))


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    "value",
    [
        datetime.date(2020, 1, 1),
        datetime.datetime(2020, 1, 1),
        datetime.time(12),
        datetime.timedelta(1),
        [1.0],
    ],
    ids=by_type,
)
def test_dates_and_other_objects_are_refused_by_name(table, alone, value):
    columns = {"b": [value, value]} if alone else {"a": [1.0, 2.0], "b": [value, value]}
    with pytest.raises(ValueError, match="not real numbers in column 'b'"):
        checked(table(columns))


def test_dates_in_arrays_and_categories_are_refused():
    dates = np.arange(4).astype("datetime64[ns]")
    categories = pd.DataFrame({"a": pd.Categorical(dates)})
    for X in (dates.reshape(2, 2), [[1.0, date] for date in dates], categories):
        with pytest.raises(ValueError, match="dates, times or durations"):
            checked(X)


@pytest.mark.parametrize("table", TABLES)
def test_every_table_is_read_again_after_a_fit(table):
    X = table({"a": [1.0, 2.0], "b": [3, 4]})
    model = Model().fit(X)
    assert column_labels(X) == ["a", "b"]
    assert_array_equal(check_features(model, X, reset=False), [[1, 3], [2, 4]])
    with pytest.raises(ValueError, match="text in column 'b'"):
        check_features(model, table({"a": [1.0], "b": ["x"]}), reset=False)


def test_a_lazy_frame_is_refused():
    with pytest.raises(ValueError, match=r"LazyFrame.*collect"):
        checked(pl.LazyFrame({"a": [1.0, 2.0]}))


def test_sparse_columns_need_a_fill_value_of_zero():
    def frame(values, fill):
        sparse = pd.arrays.SparseArray
        return pd.DataFrame(
            {"a": sparse([1, 2], fill_value=0), "b": sparse(values, fill_value=fill)}
        )

    assert sp.issparse(checked(frame([3.0, 0], 0)))
    for fill in (3.0, np.nan):
        with pytest.raises(ValueError, match=f"fill value of {fill}, not 0, in column 'b'"):
            checked(frame([3.0, 4], fill))
    assert_array_equal(checked(frame([3, np.nan], np.nan), allow_nan=True), WITH_GAP)


def test_a_plain_array_still_resets_and_checks_what_fit_saw():
    model = Model().fit(pd.DataFrame({"a": [1.0]})).fit(np.eye(2))
    assert vars(model) == {"n_features_in_": 2}
    with pytest.raises(ValueError, match="expecting 2 features"):
        check_features(model, np.eye(3), reset=False)
    with pytest.raises(ValueError, match="minimum of 3"):
        checked(np.eye(2), ensure_min_samples=3)


@pytest.mark.parametrize(
    "labels", [["a", "b", "c"], [2, 0, 1], [0.5, 1.5, 1], [("a", 1), ("a", 2), ("b", 1)]]
)
def test_labels_of_any_type_are_aligned(labels):
    matrix = np.arange(9).reshape(3, 3)
    frame = pd.DataFrame(matrix, index=pd.Index(labels), columns=pd.Index(labels))
    labels = column_labels(frame)
    assert_array_equal(align("w", frame.iloc[[1, 2, 0], 0], labels), matrix[:, 0])
    assert_array_equal(align("w", frame.iloc[[1, 2, 0], [2, 1, 0]], labels), matrix)


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "b"],
        ["a", 1],
        [2, 1],
        [0.5, 1],
        [("a", 1), ("a", 2)],
        list(pd.date_range("2020", periods=2)),
    ],
)
def test_labels_of_any_type_are_kept_and_checked(labels):
    frame = pd.DataFrame(np.eye(2), columns=pd.Index(labels))
    model = Model().fit(frame)
    assert fitted_labels(model).tolist() == labels
    assert hasattr(model, "feature_names_in_") == (labels == ["a", "b"])
    assert_array_equal(check_features(model, frame, reset=False), np.eye(2))
    with pytest.raises(ValueError, match=r"Column 0 is .* where fit saw"):
        check_features(model, frame.iloc[:, ::-1], reset=False)
    assert fitted_labels(model.fit(np.eye(2))) is None


def test_other_numbered_columns_are_refused_unless_they_are_the_default():
    model = Model().fit(pd.DataFrame(np.eye(2), columns=[7157, 672]))
    with pytest.raises(ValueError, match="Column 1 is 675 where fit saw 672"):
        check_features(model, pd.DataFrame(np.eye(2), columns=[7157, 675]), reset=False)
    assert_array_equal(check_features(model, pd.DataFrame(np.eye(2)), reset=False), np.eye(2))


@pytest.mark.parametrize("X", [pd.DataFrame(index=["1;2", "3;4"]), pl.DataFrame(), pa.table({})])
def test_a_frame_with_no_columns_points_to_the_separator(X):
    with pytest.raises(ValueError, match=r"no columns.*separator"):
        checked(X)


@pytest.mark.parametrize("table", TABLES)
def test_rows_without_labels_follow_the_columns(table):
    assert_array_equal(align("w", table({"b": [4, 2], "a": [3, 1]}), ["a", "b"]), [[1, 2], [3, 4]])


def test_position_counts_without_labels():
    assert_array_equal(align("w", pd.Series({"b": 1, "a": 2}), None), [1, 2])
    assert_array_equal(align("w", pd.Series([1, 2]), ["b", "a"]), [1, 2])
    assert_array_equal(align("w", pd.Series([1, 2]), [1, 0]), [2, 1])


@pytest.mark.parametrize(
    ("index", "labels", "fault"),
    [
        (["a"], ["a", "b"], "nothing for column 'b'"),
        (["a", "b", "z"], ["a", "b"], "no column labelled 'z'"),
        (["a", "b", "a"], ["a", "b"], "repeated"),
        (["0", "1"], [0, 1], "no column labelled '0'"),
        (range(2), [1, 2], "no column labelled 0"),
    ],
)
def test_labels_that_do_not_match_are_refused(index, labels, fault):
    with pytest.raises(ValueError, match=f"labels of w do not match.*{fault}"):
        align("w", pd.Series(1.0, index=index), labels)
