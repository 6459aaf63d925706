"""The graph of a precision matrix, as nodes and edges."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from .._estimators.parameters import check_number, check_option
from ._inputs import axes_or_new, names_of, partial_correlations, precision_of

_MAX_NAMED_NODES = 60
_MAX_SPRING_NODES = 2000  # The spring layout holds the distance between every two nodes.
_SPRING_ITERATIONS = 200


class GraphDisplay:
    """The conditional dependence graph, with edges coloured by their partial correlation.

    Parameters
    ----------
    precision : {array-like, sparse matrix} of shape (n_features, n_features)
        The inverse covariance.
    feature_names : array-like of shape (n_features,), default=None
        The nodes' names.

    Attributes
    ----------
    features_ : ndarray of shape (n_nodes,)
        The features drawn: all of them up to 60, and beyond that those on a drawn edge.
    positions_ : ndarray of shape (n_nodes, 2)
        Where they are.
    nodes_ : matplotlib PathCollection
        Their markers.
    labels_ : list of matplotlib Text
        Their names, which are left out for more than 60 nodes.
    edges_ : matplotlib LineCollection
        The edges. Blue is positive and red is negative, and a stronger edge is wider.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    """

    def __init__(self, precision: Any, *, feature_names: Any = None) -> None:
        self.precision = precision
        self.feature_names = feature_names

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, feature_names: Any = None, ax: Any = None, **options: Any
    ) -> Self:
        """Draw the graph of a fitted covariance estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted covariance estimator, from this package or scikit-learn.
        feature_names : array-like of shape (n_features,), default=None
            The nodes' names; by default the estimator's ``feature_names_in_``.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        **options : dict
            Passed to :meth:`plot`.

        Returns
        -------
        display : GraphDisplay
            The display, drawn.
        """
        if feature_names is None:
            feature_names = getattr(estimator, "feature_names_in_", None)
        return cls(precision_of(estimator), feature_names=feature_names).plot(ax, **options)

    def plot(
        self, ax: Any = None, *, max_edges: int = 200, layout: Any = "spring", colorbar: bool = True
    ) -> Self:
        """Draw the graph.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        max_edges : int, default=200
            Only the strongest edges are drawn. The title says so if any are left out.
        layout : {"spring", "circle"} or array-like of shape (n_features, 2), default="spring"
            Put linked nodes close together, all nodes on a circle, or each at a given position.
        colorbar : bool, default=True
            Add the scale of the edges' colours.

        Returns
        -------
        display : GraphDisplay
            This display.
        """
        check_number("max_edges", max_edges, 1, integer=True)
        edges = partial_correlations(self.precision)
        n_features = edges.shape[0]
        drawn = np.argsort(np.abs(edges.data), kind="stable")[-max_edges:]  # Strongest on top.
        weights, ends = edges.data[drawn], np.column_stack([edges.row[drawn], edges.col[drawn]])
        self.features_ = (
            np.arange(n_features) if n_features <= _MAX_NAMED_NODES else np.unique(ends)
        )
        names = names_of(self.features_, self.feature_names, n_features)
        ends = np.searchsorted(self.features_, ends)
        self.positions_ = _positions(layout, self.features_, n_features, ends)

        self.ax_ = ax = axes_or_new(ax, figsize=(7.5, 6))
        self.figure_ = ax.figure
        self.edges_ = _edge_lines(self.positions_[ends], weights)
        ax.add_collection(self.edges_)
        named = len(names) <= _MAX_NAMED_NODES
        self.nodes_ = ax.scatter(*self.positions_.T, s=40 if named else 8, color="0.2", zorder=3)
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
        style = {"textcoords": "offset points", "ha": "center", "size": "small", "bbox": box}
        self.labels_ = [
            ax.annotate(name, position, xytext=(0, 6), **style)
            for name, position in zip(names, self.positions_, strict=True)
            if named
        ]
        if len(drawn) < edges.nnz:
            ax.set_title(f"The {len(drawn):,} strongest of {edges.nnz:,} edges")
        if colorbar:
            ax.figure.colorbar(self.edges_, ax=ax, label="Partial correlation", shrink=0.6)
        ax.margins(0.08)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
        return self


def _edge_lines(segments: Any, weights: np.ndarray) -> Any:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap

    strongest = np.abs(weights).max() if len(weights) else 1.0
    # Grey in the middle, since the usual white would hide weak edges.
    colours = LinearSegmentedColormap.from_list("signed", ["#b2182b", "#d0d0d0", "#2166ac"])
    lines = LineCollection(segments, cmap=colours, linewidths=0.8 + 3 * np.abs(weights) / strongest)
    lines.set_array(weights)
    lines.set_clim(-strongest, strongest)
    return lines


def _positions(layout: Any, features: np.ndarray, n_features: int, ends: np.ndarray) -> np.ndarray:
    if not isinstance(layout, str):
        if np.shape(layout) != (n_features, 2):
            raise ValueError(f"layout must have shape {(n_features, 2)}; got {np.shape(layout)}.")
        return np.asarray(layout, dtype=float)[features]
    check_option("layout", layout, ("spring", "circle"))
    if layout == "circle" or not len(ends):
        angles = np.linspace(0, 2 * np.pi, len(features), endpoint=False)
        return np.column_stack([np.sin(angles), np.cos(angles)])
    graph = sp.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=2 * (len(features),))
    labels = connected_components(graph, directed=False)[1]
    components = [np.flatnonzero(labels == k) for k in np.argsort(-np.bincount(labels))]
    positions = np.empty((len(features), 2))
    positions[np.concatenate(components)] = _in_rows(
        [_spring_layout(graph[nodes][:, nodes]) for nodes in components]
    )
    return positions


def _spring_layout(graph: sp.csr_array) -> np.ndarray:
    """Positions whose distances follow a connected graph's, by stress majorisation."""
    size = graph.shape[0]
    if size > _MAX_SPRING_NODES:
        raise ValueError(
            f"{size:,} linked nodes are too many for the spring layout. Lower max_edges, give a "
            "layout, or use SparsityDisplay."
        )
    if size <= 2:
        return np.column_stack([np.arange(size), np.zeros(size)])
    # Before SciPy 1.15, shortest_path takes only 32-bit indices.
    pattern = graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    distances = shortest_path(sp.csr_array(pattern, graph.shape), directed=False, unweighted=True)
    inverse = np.divide(1, distances, out=np.zeros_like(distances), where=distances > 0)
    # A spring's stiffness is 1 / distance^2. The constant removes the freedom to translate.
    compliance = np.linalg.inv(np.diag((inverse**2).sum(axis=1)) - inverse**2 + 1 / size)

    # Classical scaling starts it untangled, and the jitter parts nodes with the same neighbours.
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]]))
    points += np.random.default_rng(0).normal(scale=0.05, size=points.shape)
    for _ in range(_SPRING_ITERATIONS):
        pull = inverse / np.maximum(cdist(points, points), 1e-9)
        points = compliance @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points


def _in_rows(drawings: list[np.ndarray]) -> np.ndarray:
    """Set drawings side by side, in rows that fill a rough square."""
    extents = np.array([np.ptp(points, axis=0) for points in drawings]) + np.array([1.5, 1.0])
    width = max(extents[:, 0].max(), 1.2 * np.sqrt(extents.prod(axis=1).sum()))
    left = top = bottom = 0.0
    placed = []
    for points, (across, down) in zip(drawings, extents, strict=True):
        if left + across > width:
            left, top = 0.0, bottom
        placed.append(points + np.array([left - points[:, 0].min(), top - points[:, 1].max()]))
        left, bottom = left + across, min(bottom, top - down)
    return np.concatenate(placed)
