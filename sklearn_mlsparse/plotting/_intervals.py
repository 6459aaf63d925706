"""Bootstrap intervals of a graph's edges."""

from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_number
from ._inputs import PLAIN_TEXT, as_text, draw_on

_COLUMNS = ("source", "target", "partial_correlation", "lower", "upper")


class EdgeIntervalDisplay:
    """The partial correlation of each edge, with its interval, strongest first.

    Parameters
    ----------
    names : array-like of shape (n_edges,)
        The edges' labels, from the top down.
    estimates : array-like of shape (n_edges,)
        Their partial correlations.
    lower, upper : array-like of shape (n_edges,)
        The ends of their intervals.

    Attributes
    ----------
    points_ : matplotlib Line2D
        The estimates.
    intervals_ : matplotlib LineCollection
        The intervals.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    """

    def __init__(self, names: Any, estimates: Any, lower: Any, upper: Any) -> None:
        self.names = names
        self.estimates = estimates
        self.lower = lower
        self.upper = upper

    @classmethod
    def from_edges(
        cls, edges: Any, *, max_edges: int | None = 40, ax: Any = None, **point_options: Any
    ) -> Self:
        """Draw the result of :func:`~sklearn_mlsparse.bootstrap_edges`.

        Parameters
        ----------
        edges : dict of array-like, or data frame
            That result, or some of its rows.
        max_edges : int or None, default=40
            Draw only so many of the strongest edges. None draws all.
        ax, **point_options
            Passed to :meth:`plot`.

        Returns
        -------
        display : EdgeIntervalDisplay
            The display, drawn.
        """
        if max_edges is not None:
            check_number("max_edges", max_edges, 1, integer=True)
        if lacking := [name for name in _COLUMNS if name not in edges]:
            raise ValueError(
                f"edges has no {' or '.join(lacking)}. Pass the result of bootstrap_edges."
            )
        source, target, estimates, lower, upper = (np.asarray(edges[name]) for name in _COLUMNS)
        shown = np.argsort(-np.abs(estimates), kind="stable")[:max_edges]
        names = [f"{as_text(source[k])} \N{EN DASH} {as_text(target[k])}" for k in shown]
        return cls(names, estimates[shown], lower[shown], upper[shown]).plot(ax, **point_options)

    def plot(self, ax: Any = None, **point_options: Any) -> Self:
        """Draw the intervals.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        **point_options : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        display : EdgeIntervalDisplay
            This display.
        """
        count = len(self.names)
        if not len(self.estimates) == len(self.lower) == len(self.upper) == count:
            raise ValueError("names, estimates, lower and upper must be equally long.")
        ax = draw_on(self, ax, figsize=(6.4, np.clip(1 + 0.18 * count, 3, 40)))
        heights = np.arange(count)
        ax.axvline(0, color="0.6", linewidth=0.8)
        (self.points_,) = ax.plot(self.estimates, heights, "o", **point_options)
        self.intervals_ = ax.hlines(heights, self.lower, self.upper, self.points_.get_color())
        ax.set_yticks(heights, self.names, fontsize="small", **PLAIN_TEXT)
        ax.set(xlabel="Partial correlation", ylim=(max(count, 1) - 0.5, -0.5))
        return self
