import ctypes
import os

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sklearn_mlsparse.covariance._graph import partition as _partition
from sklearn_mlsparse.covariance._graph.partition import partition


@pytest.fixture(params=["metis", "scipy"], autouse=True)
def method(request, monkeypatch, capfd):
    """Run each test on both methods, and require silence of them."""
    if request.param == "scipy":
        monkeypatch.setattr(_partition, "HAS_METIS", False)
    elif not _partition.HAS_METIS:
        pytest.skip("needs METIS")
    yield request.param
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)  # METIS prints through C's buffers.
    assert capfd.readouterr() == ("", "")


def from_edges(size, rows, columns):
    """The graph of these edges, with its vertices shuffled so that their order gives no hint."""
    name = np.random.default_rng(0).permutation(size)
    half = sp.coo_array((np.ones(len(rows)), (name[rows], name[columns])), shape=(size, size))
    return sp.csr_array(half + half.T)


def grid(side):
    index = np.arange(side**2).reshape(side, side)
    return from_edges(
        side**2,
        np.r_[index[:-1].flat, index[:, :-1].flat],
        np.r_[index[1:].flat, index[:, 1:].flat],
    )


def bisection_labels(graph, depth, seed):
    return partition(graph, 2**depth, seed, recursive=True)


def n_cut(graph, labels):
    rows, columns = graph.nonzero()
    return np.count_nonzero(labels[rows] != labels[columns]) // 2


AWKWARD = {
    "no vertices": sp.csr_array((0, 0)),
    "one vertex": sp.csr_array((1, 1)),
    "no edges": sp.csr_array((100, 100)),
    "one edge": from_edges(100, [0], [1]),
    "pair": from_edges(2, [0], [1]),
    "pairs": from_edges(200, np.arange(100), np.arange(100, 200)),
    "chain": from_edges(65, np.arange(64), np.arange(1, 65)),
    "star": from_edges(600, np.zeros(599, dtype=int), np.arange(1, 600)),
    "clique": from_edges(40, *np.triu_indices(40, 1)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_any_graph_splits_into_balanced_parts(name):
    graph = AWKWARD[name]
    size = graph.shape[0]
    for n_parts in (1, 2, 3, 5, 8, 12, 25, 64, 75, 99, 1000):
        labels = partition(graph, np.int64(n_parts), np.int64(7))
        assert labels.shape == (size,) and labels.dtype == np.int32
        sizes = np.bincount(labels)
        assert len(sizes) == min(n_parts, size) and sizes.all()
        assert (sizes <= 1.25 * size / n_parts + 1).all()


@pytest.mark.parametrize("name", AWKWARD)
def test_any_graph_bisects_evenly_at_every_level(name):
    graph = AWKWARD[name]
    size = graph.shape[0]
    for depth in range(size.bit_length()):
        labels = bisection_labels(graph, depth, 0)
        assert labels.shape == (size,) and labels.dtype == np.int32
        for up in range(depth + 1):
            sizes = np.bincount(labels >> up)
            assert len(sizes) <= 2 ** (depth - up)
            assert (sizes <= 1.25 * size / 2 ** (depth - up) + 1).all()


def test_cuts_of_a_grid_are_near_those_of_square_tiles(method):
    graph = grid(64)
    slack = {"metis": 1.4, "scipy": 2.2}[method]  # Breadth-first fronts run diagonally.
    assert n_cut(graph, partition(graph, 64, 0)) <= slack * 14 * 64
    labels = bisection_labels(graph, 6, 0)
    for up, n_lines in [(0, 14), (2, 6), (4, 2)]:
        assert n_cut(graph, labels >> up) <= slack * n_lines * 64


def test_equal_components_are_not_cut():
    rows, columns = sp.triu(sp.block_diag(4 * [grid(6)])).nonzero()
    graph = from_edges(144, rows, columns)
    assert n_cut(graph, partition(graph, 4, 0)) == 0
    assert n_cut(graph, bisection_labels(graph, 2, 0)) == 0


@pytest.mark.parametrize("split", [partition, bisection_labels])
def test_only_the_pattern_and_the_seed_count(split):
    graph = grid(20)
    zeros = sp.csr_array(
        (0 * graph.data, graph.indices.astype(np.int64), graph.indptr.astype(np.int64))
    )
    assert_array_equal(split(zeros, 5, 3), split(graph, 5, 3))
    assert_array_equal(zeros.indices, graph.indices)
