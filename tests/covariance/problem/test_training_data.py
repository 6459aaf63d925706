from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from covariance_reference import (
    TIGHT,
    allocates_under,
    assert_optimal,
    assert_same_precision,
    covariance,
    each_solver,
    make_counts,
    make_data,
)
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse import MultilevelGraphicalLasso as Model


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def unaligned(X):
    shifted = np.ndarray(X.shape, X.dtype, bytearray(X.nbytes + 1), offset=1)
    shifted[:] = X
    return shifted


def record_field(X):
    records = np.zeros(X.shape, [("flag", "i4"), ("value", "f8")])
    records["value"] = X
    return records["value"]


def untidy(X):
    """Unsorted indices, duplicates and stored zeros."""
    n_samples, size = X.shape
    values = np.hstack([X[:, ::-1] / 4, 3 * X / 4]).ravel()
    indices = np.tile(np.r_[size - 1 : -1 : -1, :size], n_samples)
    return sp.csr_array((values, indices, 2 * size * np.arange(n_samples + 1)), X.shape)


def wide_indices(X):
    X = sp.csc_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


ARRAYS = {
    "float32": np.float32,
    "Fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X[::-1, ::-1], 2, axis=1)[::-1, ::-2],
    "read-only": read_only,
    "unaligned": unaligned,
    "record field": record_field,
    "csr": sp.csr_array,
    "csc float32": lambda X: sp.csc_matrix(X, dtype=np.float32),
    "csc int64": wide_indices,
    "untidy": untidy,
}
KINDS = {
    **ARRAYS,
    "list": np.ndarray.tolist,
    "int8": np.int8,
    "bool": np.bool_,
    "float16": np.float16,
    "longdouble": np.longdouble,
    "object": lambda X: X.astype(object),
    "big-endian": lambda X: X.astype(">f8"),
    "big-endian float32": lambda X: X.astype(">f4"),
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "boolean", 2: "Float32"}),
    "sparse pandas": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "polars": pl.DataFrame,
    "coo bool": lambda X: sp.coo_array(X, dtype=bool),
    "lil": sp.lil_matrix,
}


@each_solver
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_numbers_give_the_same_model(method, kind):
    X = (make_counts(60, 12).toarray() > 0).astype(float)
    model = Model(0.02, **method, **TIGHT).fit(KINDS[kind](X))
    assert_same_precision(model, Model(0.02, **TIGHT).fit(X))
    assert_allclose(model.location_, X.mean(axis=0))
    centred = X - X.mean(axis=0)
    assert_allclose(
        model.mahalanobis(KINDS[kind](X)), (centred @ model.precision_ * centred).sum(1)
    )


@cache
def wide_problem(assume_centered=False):
    """Too wide for all of ``S`` to be kept."""
    X = make_counts(80, 1100).toarray()
    X[:, :40] = make_data(80, 40) * (0.3 if assume_centered else 1.5)
    X[:, :40] = X[:, :40].astype(np.float32)
    model = Model(1.3, assume_centered=assume_centered, tol=1e-7, max_iter=500).fit(X)
    assert_optimal(model, X)
    return X, model


@pytest.mark.parametrize(
    ("solver", "kind"),
    [*(("dense", kind) for kind in ARRAYS), ("bcd", "float32"), ("bcd", "strided"), ("bcd", "csr")],
)
def test_wide_data_in_any_storage(solver, kind):
    X, expected = wide_problem()
    model = Model(1.3, solver=solver).fit(ARRAYS[kind](X))
    assert_same_precision(model, expected, atol=2e-3)
    assert model.costs_[-1][0] == pytest.approx(expected.costs_[-1][0], abs=1e-3)


def test_wide_sparse_data_that_is_not_centred():
    X, expected = wide_problem(assume_centered=True)
    model = Model(1.3, assume_centered=True, tol=1e-7, max_iter=500).fit(sp.csr_array(X))
    assert_same_precision(model, expected, atol=1e-5)
    assert not model.location_.any()


@pytest.mark.parametrize("convert", [untidy, lambda X: untidy(X.T).T, sp.csc_array])
def test_a_sparse_matrix_is_left_unchanged(convert):
    X = convert(make_counts(60, 12).toarray())
    before = [array.copy() for array in (X.data, X.indices, X.indptr)]
    Model(0.1).fit(X).score(X)
    for array, expected in zip((X.data, X.indices, X.indptr), before, strict=True):
        assert_array_equal(array, expected)


def test_a_float32_memory_map_is_never_expanded(tmp_path):
    X = np.random.default_rng(0).standard_normal((6000, 1100), dtype=np.float32)
    X[:, 1:30] += X[:, :29]
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    with allocates_under(X.nbytes):
        model = Model(0.5, max_memory=25e6).fit(mapped)
        model.score(mapped)
    assert_optimal(model, X)


def test_sparse_data_is_never_made_dense():
    rng = np.random.default_rng(0)
    X = sp.random_array((20_000, 1500), density=2e-3, format="csc", random_state=rng)
    X = sp.hstack([X, X[:, :300] + X[:, 1:301]])
    with allocates_under(4 * 20_000 * 1800):
        model = Model(3e-4).fit(X)
    assert model.sparse_precision_.nnz > 1800 + 4 * 250 and model.optimality_ <= model.tol


@pytest.mark.parametrize("size", [6, 1100])
@pytest.mark.parametrize("storage", [np.array, np.float32, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_located(size, storage, value, name):
    X = make_data(10, size)
    X[3, 4] = value
    with pytest.raises(ValueError, match=f"{name}.* column 4"):
        Model().fit(storage(X))


def test_errors_name_the_columns_of_a_frame():
    frame = pd.DataFrame(make_data(n_features=3), columns=["age", "height", "town"])
    with pytest.raises(ValueError, match="text in column 'town'"):
        Model().fit(frame.assign(town="Haifa"))
    gaps = frame.astype("Float64")
    gaps.loc[2, "height"] = pd.NA
    for data in (gaps, pl.DataFrame(gaps.to_dict("list"))):
        with pytest.raises(ValueError, match=r"missing values.* column 'height'"):
            Model().fit(data)
    with pytest.raises(ValueError, match="'town' where fit saw 'age'"):
        Model().fit(frame).score(frame.iloc[:, ::-1])


def test_a_questionnaire_with_missing_answers_is_refused(cases):
    with pytest.raises(ValueError, match=r"missing values.* columns 0, 1, "):
        Model().fit(np.load(cases.DATA / "bfi.npz")["X"])


@pytest.mark.parametrize(
    ("X", "params", "message"),
    [
        (np.ones((1, 3)), {}, "1 sample"),
        (np.ones((3, 0)), {}, "0 feature"),
        (np.ones(3), {}, "2D array"),
        (make_data() * 1j, {}, "Complex data"),
        (make_data() * 1e160, {}, "overflows in columns 0, 1"),
        (make_data(10), {"alpha": 0}, "alpha=0 needs an invertible covariance"),
        (np.ones((3, 2)), {"covariance": "precomputed"}, "must be a square matrix"),
        ([[1, 0.5], [0.4, 1]], {"covariance": "precomputed"}, r"not symmetric: entry \(0, 1\)"),
        ([[1, 0], [0, -1]], {"covariance": "precomputed"}, "negative variance in column 1"),
        ([[0, 1], [1, 1]], {"covariance": "precomputed"}, "zero variance .* column 0"),
        ([[1, np.nan], [np.nan, 1]], {"covariance": "precomputed"}, "NaN"),
        (sp.eye_array(2), {"covariance": "precomputed"}, "must be a dense array"),
        (sp.csr_array(([1.0], [7], [0, 1, 1]), shape=(2, 3)), {}, "malformed CSR"),
    ],
)
def test_bad_data_is_refused(X, params, message):
    with pytest.raises(ValueError, match=message):
        Model(**params).fit(X)


def test_asymmetry_from_rounding_is_accepted():
    S = covariance(make_data())
    rounded = np.triu(S) + np.tril(S.astype(np.float32), -1)
    model = Model(0.3, covariance="precomputed", **TIGHT).fit(rounded)
    assert_optimal(model, (rounded + rounded.T) / 2)


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "alpha": [-0.1, np.nan, "0.1", None, [0.1], np.ones((30, 30))],
        "penalize_diagonal": ["no", None],
        "covariance": ["empirical", np.eye(2)],
        "solver": ["quic", None],
        "acceleration": ["none", False],
        "block_size": [0, 2.5],
        "tol": [-1, np.nan],
        "max_iter": [-1, 1.5],
        "max_memory": [0, "1GB", None],
        "assume_centered": ["yes"],
        "warm_start": [2],
        "verbose": [-1, "loud", np.ones(2)],
        "n_jobs": [0, 1.5],
        "random_state": ["seed", -1],
        "mode": ["admm"],
        "enet_tol": [-1],
        "eps": [-1],
    }.items(),
)
def test_a_bad_parameter_is_named(name, values):
    for value in values:
        with pytest.raises(ValueError, match=name):
            Model(**{name: value}).fit(make_data())
