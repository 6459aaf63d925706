from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform
from sklearn.covariance import GraphicalLasso

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.datasets import make_chain_graph, make_hub_graph
from sklearn_mlsparse.plotting import GraphDisplay

PRECISION = np.array([[4.0, -1, 0, 0], [-1, 1, 0.6, 0], [0, 0.6, 9, 0], [0, 0, 0, 1]])


def test_edges_join_the_right_nodes_with_signed_partial_correlations():
    places = np.array([[0, 0], [1, 0], [1, 1], [5, 5]])
    display = GraphDisplay(PRECISION, feature_names=list("abcd")).plot(layout=places)
    assert_allclose(display.edges_.get_array(), [-0.2, 0.5])
    assert_array_equal(display.edges_.get_segments(), places[[[1, 2], [0, 1]]])
    assert [(label.get_text(), *label.xy) for label in display.labels_] == [
        (name, *place) for name, place in zip("abcd", places, strict=True)
    ]
    negative, positive = display.edges_.to_rgba(np.array([-0.2, 0.5]))
    assert negative[0] > negative[2] and positive[2] > positive[0]


def test_names_come_from_the_estimator():
    X = pd.DataFrame(make_chain_graph(200, 3, random_state=0)[0], columns=list("abc"))
    display = GraphDisplay.from_estimator(GraphicalLasso(alpha=0.2).fit(X), layout="circle")
    assert [label.get_text() for label in display.labels_] == list("abc")
    assert_allclose(np.linalg.norm(display.positions_, axis=1), 1)


def test_a_large_graph_shows_its_strongest_edges():
    weights = np.linspace(0.1, 0.4, 99_999)
    precision = sp.diags_array([weights, np.ones(100_000), weights], offsets=[-1, 0, 1])
    display = GraphDisplay(precision).plot(max_edges=70)
    assert_array_equal(display.features_, np.arange(99_929, 100_000))
    assert display.ax_.get_title() == "The 70 strongest of 99,999 edges"
    assert not display.labels_


def test_strong_edges_are_short_so_that_groups_show():
    groups = np.random.default_rng(0).permutation(np.arange(20) % 4)
    precision = 3 * np.eye(20) - np.where(groups[:, None] == groups, 0.4, 0.03)
    display = GraphDisplay(precision).plot(groups=groups)
    distances = squareform(pdist(display.positions_))
    assert (groups[np.argsort(distances)[:, :5]] == groups[:, None]).all()
    assert pdist(display.positions_).min() > 0.05 * distances.max()
    colours = np.unique(display.nodes_.get_facecolors(), axis=0, return_inverse=True)[1].ravel()
    assert_array_equal(colours[:, None] == colours, groups[:, None] == groups)
    assert [text.get_text() for text in display.ax_.get_legend().get_texts()] == list("0123")


@pytest.mark.parametrize("size", [30, 90])
def test_names_do_not_overlap_at_any_size_of_the_figure(size):
    names = [f"variable {j}" for j in range(size)]
    precision = make_hub_graph(2, size, n_hubs=size // 10)[1]
    display = GraphDisplay(precision, feature_names=names).plot(labels=True)
    for shrunk in (False, True):
        display.figure_.canvas.draw()
        boxes = [label.get_window_extent() for label in display.labels_ if label.get_visible()]
        assert len(boxes) == size or (shrunk and len(boxes) > size / 3)
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        display.figure_.set_size_inches(0.6 * display.figure_.get_size_inches())


def test_sizes_and_groups_are_matched_by_label_and_hubs_are_named_first():
    graph = GraphDisplay(PRECISION, feature_names=[4, 3, 2, 1])
    display = graph.plot(node_size=pd.Series([10, 20, 30, 40], [1, 2, 3, 4]), labels=2)
    assert display.nodes_.get_sizes().tolist() == [40, 30, 20, 10]
    assert [label.get_text() for label in display.labels_] == ["4", "3"]
    colours = graph.plot(groups={1: "a", 2: "b", 3: "b", 4: "b"}).nodes_.get_facecolors()
    assert (colours == colours[0]).all(axis=1).tolist() == [True, True, True, False]
    assert graph.plot(labels=False).labels_ == []


def test_two_panels_share_a_layout_and_a_scale(plt):
    left, right = plt.subplots(1, 2)[1]
    first = GraphDisplay(PRECISION, feature_names=list("abcd")).plot(left, vmax=0.8)
    edges = {"source": ["c", "e"], "target": ["a", "a"], "partial_correlation": [0.1, -0.3]}
    second = GraphDisplay.from_edges(pd.DataFrame(edges), ax=right, layout=first, vmax=0.8)
    assert [label.get_text() for label in second.labels_] == list("ace")
    assert_array_equal(second.positions_[:2], first.positions_[[0, 2]])
    assert first.edges_.get_clim() == second.edges_.get_clim() == (-0.8, 0.8)
    assert_allclose(second.edges_.get_array(), [0.1, -0.3])


@pytest.mark.parametrize("labels", [[4, 3, 2, 1], [("a", 1), ("a", 2), ("b", 1), ("b", 2)]])
def test_a_table_of_edges_draws_as_its_model_does(labels):
    X = pd.DataFrame(make_chain_graph(200, 4, random_state=0)[0], columns=labels)
    model = MultilevelGraphicalLasso(0.2).fit(X)
    expected = GraphDisplay.from_estimator(model, layout="circle")
    display = GraphDisplay.from_edges(model.edges(), feature_names=labels, layout="circle")
    assert expected.labels_[0].get_text() in ("4", "a, 1")
    assert_allclose(display.edges_.get_segments(), expected.edges_.get_segments())
    assert_allclose(display.edges_.get_array(), expected.edges_.get_array())


def test_a_comparison_shows_differences_and_other_tables_are_refused():
    edges = {"source": [1, 1], "target": [2, 3], "first": [0.1, 0.5], "second": [0.3, 0.1]}
    assert_allclose(GraphDisplay.from_edges(edges).edges_.get_array(), [0.2, -0.4])
    assert not len(GraphDisplay.from_edges({name: [] for name in edges}).positions_)
    with pytest.raises(ValueError, match="one group at a time"):
        GraphDisplay.from_edges({**edges, "target": [2, 2]})
    with pytest.raises(ValueError, match="node 3, which feature_names lacks"):
        GraphDisplay.from_edges(edges, feature_names=[1, 2])
    with pytest.raises(ValueError, match="must have the columns"):
        GraphDisplay.from_edges({"source": [1]})


@pytest.mark.parametrize(("size", "n_nodes"), [(1, 1), (5, 5), (100, 0)])
def test_a_graph_with_no_edges(size, n_nodes):
    display = GraphDisplay(np.eye(size)).plot()
    assert display.positions_.shape == (n_nodes, 2) and not display.edges_.get_segments()


def test_bad_arguments_are_named():
    for options in (
        {"max_edges": 0},
        {"layout": "tree"},
        {"groups": [1]},
        {"node_size": -1},
        {"labels": "all"},
        {"vmax": 0},
        {"layout": np.ones((3, 2))},
    ):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
            GraphDisplay(PRECISION).plot(**options)
    with pytest.raises(ValueError, match="1 names for 4 features"):
        GraphDisplay(PRECISION, feature_names=["a"]).plot()
    with pytest.raises(ValueError, match="positive diagonal"):
        GraphDisplay(-PRECISION).plot()
    with pytest.raises(ValueError, match="Lower max_edges"):
        GraphDisplay(make_chain_graph(2, 3000)[1]).plot(max_edges=3000)
