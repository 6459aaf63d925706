"""The products and copies of the design matrix and of its sets of variables."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import STORAGES, make_data
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse._runtime.threads import serial_blas
from sklearn_mlsparse.logistic._design.lines import Lines
from sklearn_mlsparse.logistic._design.matrix import Design
from sklearn_mlsparse.logistic._design.variable_set import VariableSet


@pytest.fixture(autouse=True)
def as_in_a_fit():
    with serial_blas():
        yield


@pytest.mark.parametrize(("n_outputs", "n_threads"), [(1, 1), (1, 3), (3, 2)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("storage", STORAGES)
def test_products_match_numpy(storage, dtype, n_outputs, n_threads):
    X, _ = make_data(1003, 501, density=0.5)
    X[:, 7] = X[11] = 0
    design = Design(STORAGES[storage](X.astype(dtype)), n_threads)
    X = np.column_stack([X, np.ones(len(X))])
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(n_outputs, len(X)))
    assert_allclose(design.correlate(vectors), vectors @ X, atol=1e-10)
    if design.entries <= np.count_nonzero(X) or not design.sparse:  # No entry is in pieces.
        sums = vectors[0] @ X**2, vectors[0] @ abs(X), abs(X).max(axis=0)
        assert_allclose(design.weigh(vectors[0]), sums, atol=1e-10)
        squares = np.delete(X, 7, axis=1) ** 2
        assert_allclose(design.leverage, (squares / squares.sum(axis=0)).sum(axis=1))

    # Enough different blocks to fill the store of columns, evict from it, and outgrow it.
    for share in (0.0, 0.1, 0.3, 0.3, 0.9, 0.3):
        chosen = rng.random((n_outputs, 502)) < share / n_outputs
        chosen[0, -1] = share > 0.2
        block = VariableSet(design, n_outputs, np.flatnonzero(chosen))
        weights = rng.normal(size=chosen.shape) * chosen
        assert_allclose(block.scores(weights[chosen]), weights @ X.T, atol=1e-10)
        assert_allclose(block.correlate(vectors), (vectors @ X)[chosen], atol=1e-10)
        sums = vectors @ X**2, vectors @ abs(X), np.tile(abs(X).max(axis=0), (n_outputs, 1))
        assert_allclose(block.weigh(vectors), np.array(sums)[:, chosen], atol=1e-10)
        assert_allclose(block.leverage(1 / weights[chosen] ** 2), weights**2 @ X.T**2)


@pytest.mark.parametrize("shape", [(1100, 360), (360, 1100), (5, 1)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("storage", ["C", "F", "strided", "csr", "csc64"])
def test_many_vectors_at_once(storage, dtype, shape):
    X, _ = make_data(*shape, density=0.9)
    design = Design(STORAGES[storage](X.astype(dtype)), 3)
    X, rng = np.column_stack([X, np.ones(len(X))]), np.random.default_rng(0)
    vectors, coef = rng.normal(size=(21, len(X))), rng.normal(size=(21, X.shape[1]))
    assert_allclose(design.correlate(vectors), vectors @ X, atol=1e-10)
    assert_allclose(design.scores(coef), coef @ X.T, atol=1e-10)

    features = np.append(np.arange(0, shape[1], 3), shape[1])
    columns, which, _ = design.columns(features)
    sums = columns.dot(which, vectors, 3)
    scores = columns.combine(which, coef[:, features].copy(), 3)
    assert_allclose(sums, vectors @ X[:, features], atol=1e-10)
    assert_allclose(scores, coef[:, features] @ X[:, features].T, atol=1e-10)


@pytest.mark.parametrize("storage", ["C", "F", "csc"])
def test_classes_that_share_their_columns(storage):
    X, _ = make_data(700, 300)
    design, rng = Design(STORAGES[storage](X), 2), np.random.default_rng(0)
    X = np.column_stack([X, np.ones(len(X))])
    chosen = (rng.random((8, 301)) < 0.7) & (np.arange(301) % 4 == 0)
    chosen[0, ::4] = True
    variables = VariableSet(design, 8, np.flatnonzero(chosen))
    some = np.array([0, 8, 12])
    lacking = ~chosen & np.isin(np.arange(301), some) | (np.arange(301) == 300)
    vectors = rng.normal(size=(8, 700))
    for part, mask in (variables, chosen), (variables.other_classes(some, True), lacking):
        coef = rng.normal(size=mask.shape) * mask
        assert_allclose(part.scores(coef[mask]), coef @ X.T, atol=1e-10)
        assert_allclose(part.correlate(vectors), (vectors @ X)[mask], atol=1e-10)
    features, _, places = variables.by_feature()
    assert_array_equal(features.dense_columns()[places], X.T[variables.features])


@pytest.mark.parametrize("storage", ["C", "F", "csr", "csc"])
def test_tasks_share_a_design_and_do_not_affect_each_other(storage):
    X, _ = make_data(1003, 400, density=0.5)
    stored = STORAGES[storage](X)

    def task(design, seed):
        own, rng, results = design.for_task(), np.random.default_rng(seed), []
        for _ in range(6):
            features = np.flatnonzero(rng.random(400) < 0.08)
            coef = rng.normal(size=len(features))
            results.append(VariableSet(own, 1, features).scores(coef)[0])
            assert_allclose(results[-1], X[:, features] @ coef, atol=1e-12)
        return results

    shared = Design(stored, 2)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(task, [shared] * 8, range(8)))
    assert_array_equal(together, [task(Design(stored, 2), seed) for seed in range(8)])
    first, second = (shared.for_task().columns(np.array([400]))[0] for _ in range(2))
    assert (first is second) == (storage != "C")  # Each task copies dense columns for itself.


@pytest.mark.parametrize("storage", ["csr", "csc", "csc64"])
def test_scaled_columns_lose_only_their_small_entries(storage):
    X, _ = make_data(3000, 200, density=0.2)
    X[:, 3], X[:, 4] = 0, np.arange(3000)
    block = VariableSet(Design(STORAGES[storage](X), 2), 1, np.arange(201))
    roots = np.random.default_rng(0).random(3000)
    lines, (kept, lost, largest) = block.lines.scaled(block.which, roots, 0.1, 2)

    X = np.vstack([X.T, np.ones(3000)])
    scaled, counts = (X * roots).astype(np.float32), (X != 0).sum(axis=1, keepdims=True)
    squares = scaled.astype(float) ** 2
    small = (squares < 0.1 * squares.sum(axis=1, keepdims=True) / (counts + 1)) & (counts < 1500)
    found = lines.combine(None, np.eye(201), 1)
    assert_allclose(found, scaled * ~small, rtol=0)
    assert_allclose([kept, lost], [(squares * ~small).sum(1), (squares * small).sum(1)], atol=1e-4)
    assert_allclose(largest, np.abs(X).max(axis=1))


def test_rows_that_repeat_a_position_count_every_entry():
    rng = np.random.default_rng(0)
    indptr = np.append(0, rng.integers(0, 40, 500).cumsum())
    X = sp.csr_array((rng.random(indptr[-1]), rng.integers(0, 6, indptr[-1]), indptr))
    design, dense, vector = Design(X, 2), X.toarray(), rng.random((1, 500))
    assert_allclose(design.correlate(vector)[:, :-1], vector @ dense)
    assert_allclose(
        VariableSet(design, 1, np.array([1, 4])).weigh(vector)[:1], vector @ dense[:, 1::3] ** 2
    )


def test_more_rows_than_short_indices_hold():
    X, _ = make_data(2**17 + 5, 3, density=0.5)
    for features in [1], [0, 2]:  # The second request has most entries, and takes every column.
        design = Design(STORAGES["csr"](X), 2)
        scores = VariableSet(design, 1, np.array(features)).scores(np.ones(len(features)))
        assert_allclose(scores[0], X[:, features].sum(axis=1), atol=1e-14)
        assert design.at_hand(np.arange(3)).all() == (len(features) == 2)
        assert_allclose(design.correlate(scores)[:, :-1], scores @ X)


def test_a_kernel_refuses_arrays_that_do_not_fit():
    lines = Lines(np.ones((3, 4)))
    with pytest.raises(IndexError):
        lines.dot(None, np.ones((1, 5)), 1)
    with pytest.raises(IndexError):
        lines.dot(np.array([3]), np.ones((1, 4)), 1)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("n_vectors", [1, 5])
@pytest.mark.parametrize("n_used", [0, 7])
def test_correlate_where_most_rows_have_no_weight(storage, n_vectors, n_used):
    X, _ = make_data(30, 6, density=0.5)
    vectors = np.zeros((n_vectors, 30))
    vectors[:, 3 : 3 + 2 * n_used : 2] = np.random.default_rng(0).normal(size=(n_vectors, n_used))
    expected = vectors @ np.column_stack([X, np.ones(30)])
    assert_allclose(Design(STORAGES[storage](X), 2).correlate(vectors), expected, atol=1e-12)


def test_the_store_of_columns_grows_no_larger_than_the_largest_request():
    X = np.random.default_rng(0).random((50, 40))
    design = Design(X, 1)
    for first, count, most in (0, 6, 6), (4, 5, 6), (20, 9, 9), (0, 3, 9):
        features = np.arange(first, first + count, dtype=np.int64)
        lines, which, _ = design.columns(features)
        assert_array_equal(lines.values[which], X[:, features].T)
        assert which.max() < most
