"""The passes over lists of pairs, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.sparse.csgraph import connected_components

from sklearn_mlsparse.covariance._linalg.pairs import component_roots
from sklearn_mlsparse.covariance._linalg.precision import Precision


def random_pairs(size, count):
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(size, size=(2, count), dtype=np.int32)
    kept = rows != columns
    return rows[kept], columns[kept], rng.integers(-2, 3, kept.sum()).astype(float)


@pytest.mark.parametrize(("size", "count"), [(1, 0), (6, 80), (300, 500)])
def test_repeated_pairs_are_summed_and_unfolded_in_order(size, count):
    rows, columns, values = random_pairs(size, count)
    half = sp.coo_array((values, (rows, columns)), shape=(size, size))
    expected = sp.csr_array(half.toarray() + half.toarray().T + 3 * np.eye(size))
    found = Precision(rows, columns, values, np.full(size, 3.0)).to_csr()
    for name in ("indptr", "indices", "data"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("rows", "columns", "values"),
    [
        ([0, 0, 1], [1, 2, 2], [1, 2, 3]),  # In order, and then each way of being out of it.
        ([0, 1, 0], [1, 2, 2], [1, 2, 3]),
        ([0, 0, 0], [1, 2, 2], [1, 2, 3]),
        ([2, 0, 1], [0, 1, 2], [1, 2, 3]),
        ([0, 0, 1], [1, 2, 2], [1, 0, 3]),
    ],
)
def test_only_pairs_in_order_skip_the_sort(rows, columns, values):
    rows, columns, values = np.int32(rows), np.int32(columns), np.float64(values)
    half = sp.coo_array((values, (rows, columns)), shape=(3, 3)).toarray()
    expected = sp.csr_array(half + half.T + np.eye(3))
    found = Precision(rows, columns, values, np.ones(3)).to_csr()
    for name in ("indptr", "indices", "data"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


def test_matrices_of_one_size_share_nothing():
    first = Precision.identity(4).to_csr()
    first.data *= 2
    first.resize(3, 3)
    second = Precision.identity(4).to_csr()
    second.check_format()
    assert_array_equal(first.toarray(), 2 * np.eye(3))
    assert_array_equal(second.toarray(), np.eye(4))


def test_each_vertex_finds_the_lowest_of_its_component():
    rows, columns, _ = random_pairs(400, 220)
    graph = sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=(400, 400))
    labels = connected_components(graph, directed=False)[1]
    assert 100 < labels.max() < 300
    lowest = np.unique(labels, return_index=True)[1]
    assert_array_equal(component_roots(rows, columns, 400), lowest[labels])
