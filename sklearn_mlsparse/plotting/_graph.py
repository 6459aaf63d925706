"""The graph of a precision matrix, as nodes and edges."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from .._estimators.parameters import check_number, check_option
from ._inputs import (
    add_legend,
    as_text,
    draw_on,
    names_of,
    names_or_fitted,
    optional,
    partial_correlations,
    precision_of,
)

_FEW_NODES = 60  # With more, nodes are small and unnamed by default, and those with no edge go.
_MAX_SPRING_NODES = 2000  # The spring layout compares every two nodes.
_STARTS_BY_NODES = 400  # A small graph is laid out from several starts, in under a second.
_SPACING = 0.55  # The least distance between nodes, as a share of that on an even grid.
_GRAVITY = 0.05  # A spring from every node to the centre, beside 1 for the strongest edges.


class GraphDisplay:
    """The conditional dependence graph, with edges coloured by their partial correlation.

    Parameters
    ----------
    precision : {array-like, sparse matrix} of shape (n_features, n_features)
        The inverse covariance.
    feature_names : array-like of shape (n_features,), default=None
        The nodes' names.
    value_name : str, default="Partial correlation"
        The label of the colour bar.

    Attributes
    ----------
    features_ : ndarray of shape (n_nodes,)
        The features drawn: all of them up to 60, and beyond that those on a drawn edge.
    positions_ : ndarray of shape (n_nodes, 2)
        Where they are.
    nodes_ : matplotlib PathCollection
        Their markers.
    labels_ : list of matplotlib Text
        The names that are shown. None covers another, and one that finds no room is hidden.
    edges_ : matplotlib LineCollection
        The edges. Blue is positive and red is negative, and a stronger edge is wider.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    """

    def __init__(
        self, precision: Any, *, feature_names: Any = None, value_name: str = "Partial correlation"
    ) -> None:
        self.precision = precision
        self.feature_names = feature_names
        self.value_name = value_name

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
            The nodes' names; by default the labels of the columns that it was fitted to.
        ax, **options
            Passed to :meth:`plot`.

        Returns
        -------
        display : GraphDisplay
            The display, drawn.
        """
        names = names_or_fitted(feature_names, estimator)
        return cls(precision_of(estimator), feature_names=names).plot(ax, **options)

    @classmethod
    def from_edges(
        cls, edges: Any, *, feature_names: Any = None, ax: Any = None, **options: Any
    ) -> Self:
        """Draw a table of edges.

        Parameters
        ----------
        edges : dict of array-like, or data frame
            The result of ``edges()``, ``edge_tests`` or ``bootstrap_edges``, or some of its rows.
            From ``compare_networks``, each edge shows ``second - first``.
        feature_names : array-like, default=None
            The labels of all the nodes. By default they are those on an edge.
        ax, **options
            Passed to :meth:`plot`.

        Returns
        -------
        display : GraphDisplay
            The display, drawn.
        """
        columns = getattr(edges, "column_names", edges)
        compared = "partial_correlation" not in columns
        needed = ("source", "target", *(("first", "second") if compared else ()))
        if not all(name in columns for name in needed):
            raise ValueError("edges must have the columns source, target and partial_correlation.")
        if compared:
            values = np.subtract(np.asarray(edges["second"]), np.asarray(edges["first"]))
        else:
            values = np.asarray(edges["partial_correlation"])
        ends = [*np.asarray(edges["source"]).tolist(), *np.asarray(edges["target"]).tolist()]
        names = list(dict.fromkeys(ends) if feature_names is None else feature_names)
        if feature_names is None and len(set(map(type, names))) == 1:
            names.sort()
        position = {name: at for at, name in enumerate(names)}
        if unknown := [end for end in ends if end not in position]:
            raise ValueError(f"edges has the node {unknown[0]!r}, which feature_names lacks.")
        pairs = np.sort(np.array([position[end] for end in ends], np.int64).reshape(2, -1), axis=0)
        if np.unique(pairs, axis=1).shape != pairs.shape:
            raise ValueError("edges lists a pair twice. Pass the rows of one group at a time.")
        upper = sp.coo_array((values, tuple(pairs)), shape=(len(names), len(names)))
        value_name = "Difference in partial correlation" if compared else "Partial correlation"
        precision = sp.eye_array(len(names)) - upper - upper.T
        return cls(precision, feature_names=names, value_name=value_name).plot(ax, **options)

    def plot(
        self,
        ax: Any = None,
        *,
        max_edges: int = 200,
        layout: Any = "spring",
        groups: Any = None,
        node_size: Any = None,
        labels: bool | int | None = None,
        vmax: float | None = None,
        colorbar: bool = True,
    ) -> Self:
        """Draw the graph.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        max_edges : int, default=200
            Only the strongest edges are drawn. The title says so if any are left out.
        layout : {"spring", "circle"}, GraphDisplay or array-like of shape (n_features, 2)
            By default strong edges are short, in NetworkX's spring layout. The nodes can also lie
            on a circle, where the same names lie in a drawn display, or at given positions.
        groups : array-like of shape (n_features,), dict or Series, default=None
            Each node's group, by position or by name. Groups get colours and a legend.
        node_size : float, array-like of shape (n_features,), dict or Series, default=None
            The markers' areas, in square points.
        labels : bool or int, default=None
            Whether to name the nodes, or how many of those with the largest sum of edges to name.
            By default up to 60 nodes are all named, and more are not.
        vmax : float, default=None
            The value with the full colour and width; by default the strongest edge's. Give several
            panels the same one.
        colorbar : bool, default=True
            Add the scale of the edges' colours.

        Returns
        -------
        display : GraphDisplay
            This display.
        """
        check_number("max_edges", max_edges, 1, integer=True)
        if not isinstance(labels, np.bool | None):
            check_number("labels", labels, 0, integer=True)
        edges = partial_correlations(self.precision)
        size = edges.shape[0]
        drawn = np.argsort(np.abs(edges.data), kind="stable")[-max_edges:]  # Strongest on top.
        weights, ends = edges.data[drawn], np.column_stack([edges.row[drawn], edges.col[drawn]])
        vmax = np.abs(weights).max(initial=0) or 1.0 if vmax is None else vmax
        check_number("vmax", vmax, 0, above=True)
        self.features_ = np.arange(size) if size <= _FEW_NODES else np.unique(ends)
        n_nodes, ends = len(self.features_), np.searchsorted(self.features_, ends)
        names = names_of(self.features_, self.feature_names, size)
        every = list(range(size) if self.feature_names is None else self.feature_names)
        self._nodes = [every[j] for j in self.features_]
        strengths = abs(edges + edges.T).sum(axis=1)
        if labels is None:
            labels = n_nodes <= _FEW_NODES
        n_named = n_nodes * labels if isinstance(labels, bool | np.bool) else labels
        named = np.argsort(-strengths[self.features_], kind="stable")[:n_named].tolist()
        if node_size is None:  # Short names go inside their nodes.
            inside = len(named) == n_nodes <= _FEW_NODES and max(map(len, names), default=0) <= 3
            node_size = 380 if inside else 70 if n_nodes <= _FEW_NODES else 20
        areas = np.array(self._for_each("node_size", node_size, size), np.float64)
        if not (np.isfinite(areas) & (areas >= 0)).all():
            raise ValueError("node_size must be finite, and not negative.")
        members = None if groups is None else self._for_each("groups", groups, size)
        self.positions_ = self._positions(layout, size, ends, np.abs(weights))

        scale = np.clip(np.sqrt(len(named) / _FEW_NODES), 1, 2.5)
        ax = draw_on(self, ax, figsize=(7.5 * scale, 6 * scale))
        self.edges_ = ax.add_collection(_edge_lines(self.positions_[ends], weights, vmax))
        colours = "white" if members is None else _colour_groups(ax, members)
        style = {"edgecolors": "0.25", "linewidths": 0.7, "zorder": 2.8}
        self.nodes_ = ax.scatter(*self.positions_.T, s=areas, facecolors=colours, **style)
        if len(drawn) < edges.nnz:
            ax.set_title(f"The {len(drawn):,} strongest of {edges.nnz:,} edges")
        if colorbar:
            ax.figure.colorbar(self.edges_, ax=ax, label=self.value_name, shrink=0.6)
        ax.margins(0.08)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
        if isinstance(layout, GraphDisplay):  # The same view, also if some of its nodes are absent.
            ax.update_datalim(layout.positions_)

        from ._names import NodeNames

        texts = NodeNames(ax, self.positions_, np.sqrt(areas) / 2, {k: names[k] for k in named})
        self.labels_ = [texts.texts[k] for k in sorted(named)]
        return self

    def _for_each(self, name: str, values: Any, size: int) -> list[Any]:
        """For each node that is drawn, its entry of a parameter."""
        if np.isscalar(values):
            return [values] * len(self._nodes)
        if hasattr(values, "keys"):  # A Series may have only pandas' numbering.
            if not (lacking := [node for node in self._nodes if node not in values.keys()]):  # noqa: SIM118
                return [values[node] for node in self._nodes]
            if isinstance(values, Mapping) or list(values.keys()) != list(range(size)):
                raise ValueError(f"{name} has nothing for the node {lacking[0]!r}.")
        if len(values := list(values)) != size:
            raise ValueError(f"{name} must have one entry for each of the {size} features.")
        return [values[j] for j in self.features_]

    def _positions(
        self, layout: Any, size: int, ends: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        if isinstance(layout, GraphDisplay):
            known = dict(zip(layout._nodes, layout.positions_, strict=True))
            fixed = {k: known[node] for k, node in enumerate(self._nodes) if node in known}
            return _spring_layout(len(self._nodes), ends, weights, fixed)
        if not isinstance(layout, str):
            if np.shape(layout) != (size, 2):
                raise ValueError(f"layout must have shape {(size, 2)}; got {np.shape(layout)}.")
            return np.asarray(layout, dtype=float)[self.features_]
        check_option("layout", layout, ("spring", "circle"))
        if layout == "spring" and len(ends):
            return _spring_layout(len(self._nodes), ends, weights, {})
        angles = np.linspace(0, 2 * np.pi, len(self._nodes), endpoint=False)
        return np.column_stack([np.sin(angles), np.cos(angles)])


def _edge_lines(segments: Any, weights: np.ndarray, vmax: float) -> Any:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap

    # Grey in the middle, since the usual white would hide weak edges.
    colours = LinearSegmentedColormap.from_list(
        "signed", ["#8e0f20", "#d6403a", "#dcdcdc", "#2f7ac0", "#0b3d7a"]
    )
    widths = 0.4 + 6 * np.minimum(np.abs(weights) / vmax, 1)
    return LineCollection(
        segments, cmap=colours, linewidths=widths, array=weights, clim=(-vmax, vmax)
    )


def _colour_groups(ax: Any, members: list[Any]) -> np.ndarray:
    """Each node's colour. Groups are taken in sorted order, so that panels agree."""
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    groups, codes = np.unique(list(map(as_text, members)), return_inverse=True)
    count = len(groups)
    palette = colormaps["Set2"](np.arange(count))
    if count > colormaps["Set2"].N:  # Lightened, for the names inside the nodes.
        palette = 0.3 + 0.7 * colormaps["turbo"](np.linspace(0.05, 0.95, count))
    handles = [Line2D([], [], ls="", marker="o", ms=9, mfc=c, mec="0.25", mew=0.7) for c in palette]
    style = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False, "ncols": 3}
    add_legend(ax, handles, groups, fontsize="small", **style)
    return palette[codes]


def _spring_layout(
    n_nodes: int, ends: np.ndarray, weights: np.ndarray, fixed: dict[int, np.ndarray]
) -> np.ndarray:
    """Fruchterman and Reingold's layout, in which some nodes may have ``fixed`` positions."""
    if len(fixed) == n_nodes:
        return np.reshape(list(fixed.values()), (-1, 2))
    if n_nodes > _MAX_SPRING_NODES:
        raise ValueError(
            f"{n_nodes:,} linked nodes are too many for the spring layout. Lower max_edges, "
            "give a layout, or use SparsityDisplay."
        )
    networkx = optional("networkx")
    graph = networkx.empty_graph(n_nodes)
    # The power keeps many weak edges from outweighing the few strong ones that make a group.
    weights = (weights / weights.max(initial=1e-300)) ** 1.5
    graph.add_weighted_edges_from(zip(*ends.T.tolist(), weights.tolist(), strict=True))
    # Without the centre, which is not drawn, components would drift apart.
    graph.add_weighted_edges_from((-1, node, _GRAVITY) for node in range(n_nodes))

    def layout(**start: Any) -> np.ndarray:
        places = networkx.spring_layout(graph, iterations=300, threshold=1e-5, **start)
        return np.array([places[node] for node in range(n_nodes)])

    if fixed:
        return layout(seed=0, pos=fixed, fixed=list(fixed), k=0.5 / np.sqrt(n_nodes))
    # A start can leave a node on the wrong side of a group. Then its edges are long.
    tries = np.array([layout(seed=s) for s in range(np.clip(_STARTS_BY_NODES // n_nodes, 1, 8))])
    squares = np.square(tries[:, ends[:, 0]] - tries[:, ends[:, 1]]).sum(axis=2)
    return _parted(tries[np.argmin(squares @ weights / tries.var(axis=1).sum(axis=1).clip(1e-9))])


def _parted(points: np.ndarray) -> np.ndarray:
    """Push apart nodes that are so close that they would hide each other, or their edge."""
    least = _SPACING * np.ptp(points, axis=0).max() / np.sqrt(len(points))
    for _ in range(30):
        first, second = KDTree(points).query_pairs(least, output_type="ndarray").T
        gaps = points[first] - points[second]
        pushes = gaps * (least / np.hypot(*gaps.T).clip(1e-9) - 1)[:, None] / 3
        np.add.at(points, np.append(first, second), np.vstack([pushes, -pushes]))
    return points
