"""Arrays of integers and booleans are read in place, and give the results of their floats."""

import gc
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import logistic_path
from sklearn_mlsparse.logistic._design.matrix import Design

LAYOUTS = {"C": np.ascontiguousarray, "F": np.asfortranarray, "reversed": lambda X: X[::-1, ::-2]}


def counts(n_samples, n_features, n_classes=2):
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(n_samples, n_features), dtype=np.int8)
    scores = (X[:, :5] - 1) @ rng.normal(size=(5, n_classes))
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_each_pass_over_the_whole_range_of_a_type(dtype, layout):
    rng = np.random.default_rng(0)
    low, high = (0, 1) if dtype == "?" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    X = LAYOUTS[layout](rng.integers(low, high, (1100, 1030), dtype=dtype, endpoint=True))
    design, floats = Design(X, 2), np.column_stack([X.astype(float), np.ones(len(X))])
    rounding = {"rtol": 1e-11, "atol": 1e-10 * high}
    for count in 1, 20:
        vectors, coef = (rng.normal(size=(count, size)) for size in floats.shape)
        vectors[:, ::7] = 0
        assert_allclose(design.correlate(vectors), vectors @ floats, **rounding)
        assert_allclose(design.scores(coef), coef @ floats.T, **rounding)
    weights, factors = (rng.random(size) for size in floats.shape)
    expected = weights @ floats**2, weights @ abs(floats), abs(floats).max(axis=0)
    assert_allclose(design.weigh(weights), expected, rtol=1e-11)
    assert_allclose(design.squared_norms(factors), floats**2 @ factors, rtol=1e-11)
    for features in np.arange(0, 500, 3), np.arange(6, 60, 6), np.arange(400):
        columns, which, _ = design.columns(features)
        assert_array_equal(columns.values[which], floats.T[features])


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("dtype", ["?", "u1", "i8", ">i2"])
def test_fits_paths_and_searches_are_those_of_floats(dtype, n_classes, layout):
    X, y = counts(300, 60, n_classes)
    X = LAYOUTS[layout](X.astype(dtype))
    params = {"standardize": True, "tol": 1e-9, "penalty_weights": [0] + [1] * 59}
    results = []
    for data in X, X.astype(float):
        model, search = Model(C=0.1, **params).fit(data, y), Search(Cs=3, cv=2).fit(data, y)
        path = logistic_path(data, y, Cs=[0.05, 0.2], **params)
        results.append([model.predict_proba(data), search.coef_, path.coefs[-1].toarray()])
    assert 3 < np.count_nonzero(model.coef_) < model.coef_.size
    for found, expected, atol in zip(*results, [1e-6, 1e-2, 1e-5], strict=True):
        assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize("layout", ["C", "F"])
def test_a_read_only_memory_map_is_not_copied(layout, tmp_path):
    X, y = counts(2000, 20_000)
    np.save(tmp_path / "X.npy", LAYOUTS[layout](X))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    model = Model(C=0.015, standardize=True).fit(mapped, y)
    accuracy = model.score(mapped, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes
    assert model.coef_[0, :5].any() and accuracy > 0.6


def test_a_fit_frees_its_copies_without_the_garbage_collector():
    X, y = counts(2000, 5000)
    gc.disable()
    tracemalloc.start()
    try:
        model = Model(C=0.03, standardize=True).fit(X, y)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert model.coef_.any() and kept < peak / 10
