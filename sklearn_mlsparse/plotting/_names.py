"""Placing the names of a graph's nodes so that none covers another. It imports matplotlib."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from ._inputs import PLAIN_TEXT

_GAPS = np.array([1, 5, 10, 17, 25, 35, 48, 64, 85, 110])  # Between a node and its name, in points.
_ANGLES = np.radians([90, 270, 0, 180, 45, 135, 315, 225, 20, 160, 340, 200])


class NodeNames(LineCollection):
    """The names, and the lines that lead to those that had to move away from their nodes.

    They are placed again each time that they are drawn, because only then is the axes' size known.
    A name goes inside its node if it fits, else to the nearest free place, and else is hidden.
    """

    def __init__(
        self, ax: Any, positions: np.ndarray, radii: np.ndarray, names: dict[int, str]
    ) -> None:
        """``radii`` are in points. ``names`` are by node, and the first get the best places."""
        super().__init__([], colors="0.4", linewidths=0.5, zorder=2.5)
        self._positions, self._radii = positions, radii
        style: dict[str, Any] = {
            "textcoords": "offset points",
            "ha": "center",
            "va": "center",
            "size": "small",
        }
        style["path_effects"] = [withStroke(linewidth=2, foreground="white", alpha=0.6)]
        self.texts = {
            node: ax.annotate(name, positions[node], (0, 0), in_layout=False, **style, **PLAIN_TEXT)
            for node, name in names.items()
        }
        ax.add_collection(self, autolim=False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        pixels = ax.figure.dpi / 72
        centres = ax.transData.transform(self._positions) / pixels
        low, high = ax.bbox.get_points() / pixels
        # The boxes that are taken, by their centres and half sizes.
        taken, halves = centres, 0.9 * np.column_stack([self._radii, self._radii])
        directions, leaders = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), []
        for node, text in self.texts.items():
            text.set_visible(True)
            half, radius = text.get_window_extent().size / pixels / 2 + 0.5, self._radii[node]
            ends = ((radius + _GAPS)[:, None, None] * directions).reshape(-1, 2)
            offsets = ends + np.tile(np.clip(2 * directions, -1, 1), (len(_GAPS), 1)) * half
            offsets, ends = np.vstack([[0, 0], offsets]), np.vstack([[0, 0], ends])
            places = centres[node] + offsets
            clashes = (np.abs(places[:, None] - taken) < half + halves).all(axis=2)
            clashes[0, : len(centres)] = half[0] > radius
            free = ~clashes.any(axis=1) & ((low < places - half) & (places + half < high)).all(1)
            best = free.argmax()
            text.set(visible=free[best], position=offsets[best])
            if free[best]:
                taken, halves = np.vstack([taken, places[best]]), np.vstack([halves, half])
            if best > len(_ANGLES):
                segment = (centres[node] + np.outer([0, 1], ends[best])) * pixels
                leaders.append(ax.transData.inverted().transform(segment))
        self.set_segments(leaders)
        super().draw(renderer)
