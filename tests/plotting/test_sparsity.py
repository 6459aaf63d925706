import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sklearn_mlsparse.datasets import make_chain_graph, make_random_graph
from sklearn_mlsparse.plotting import SparsityDisplay


def test_pixels_count_the_entries_of_their_blocks():
    precision = make_random_graph(2, 23, random_state=0)[1]
    pattern = precision.toarray() != 0
    assert_array_equal(SparsityDisplay(precision).plot().counts_, pattern)
    display = SparsityDisplay(precision).plot(n_bins=5)
    assert_array_equal(display.counts_, np.pad(pattern, (0, 2)).reshape(5, 5, 5, 5).sum((1, 3)))
    assert_array_equal(display.image_.get_array().filled(0), display.counts_)


def test_reordering_recovers_a_shuffled_chain():
    chain = make_chain_graph(2, 30)[1].toarray()
    shuffle = np.random.default_rng(0).permutation(30)
    display = SparsityDisplay(chain[np.ix_(shuffle, shuffle)]).plot(reorder=True)
    assert_array_equal(display.counts_, chain != 0)
    assert_array_equal(np.abs(np.diff(shuffle[display.order_])), 1)


def test_a_million_features():
    assert_array_equal(SparsityDisplay(sp.eye_array(10**6)).plot().counts_, 5000 * np.eye(200))


def test_reordering_brings_modules_together():
    rng = np.random.default_rng(0)
    modules = rng.permutation(np.arange(200) % 5)
    links = np.triu(rng.random((200, 200)) < np.where(modules[:, None] == modules, 0.3, 0.01), 1)
    display = SparsityDisplay(np.eye(200) - 0.02 * (links + links.T)).plot(reorder=True)
    assert np.count_nonzero(np.diff(modules[display.order_])) == 4
