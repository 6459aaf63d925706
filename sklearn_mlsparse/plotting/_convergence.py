"""The course of a fit, from its ``history_``."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_option
from ._inputs import add_legend, first_result, optional

_PANEL_HEIGHTS = (3, 3, 1.5)


class ConvergenceDisplay:
    """The residual, the sizes of the support and the free set, and the level, through a fit.

    To compare fits, pass one display's ``axes_`` as the next one's ``ax``.

    Parameters
    ----------
    history : dict of ndarray
        An estimator's ``history_``.
    name : str, default=None
        The fit's name in the legend.

    Attributes
    ----------
    lines_ : dict of matplotlib Line2D
        The curves of ``"optimality"``, ``"n_nonzero"``, ``"n_free"`` and ``"level"``. The first
        has a point wherever the residual was evaluated and was not exactly 0.
    axes_ : ndarray of three matplotlib Axes
        The panels, from the top.
    figure_ : matplotlib Figure
        Their figure.
    """

    def __init__(self, history: Mapping[str, Any], *, name: str | None = None) -> None:
        self.history = history
        self.name = name

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, name: str | None = None, ax: Any = None, **options: Any
    ) -> Self:
        """Draw the history of a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator from this package.
        name : str, default=None
            The fit's name in the legend.
        ax, **options
            Passed to :meth:`plot`.

        Returns
        -------
        display : ConvergenceDisplay
            The display, drawn.
        """
        history = getattr(estimator, first_result(estimator, "history_"))
        return cls(history, name=name).plot(ax, **options)

    def plot(self, ax: Any = None, *, x: str = "time") -> Self:
        """Draw the three panels.

        Parameters
        ----------
        ax : matplotlib Axes or array-like of three, default=None
            The three panels, or one Axes whose place they take; by default a new figure.
        x : {"time", "relaxation"}, default="time"
            Plot against seconds, or against the count of relaxations.

        Returns
        -------
        display : ConvergenceDisplay
            This display.
        """
        check_option("x", x, ("time", "relaxation"))
        history = {name: np.asarray(column) for name, column in self.history.items()}
        steps = history["time"] if x == "time" else 1 + np.arange(len(history["time"]))
        self.axes_ = _panels(ax)
        residuals, sizes, levels = self.axes_
        self.figure_ = residuals.figure

        known = history["optimality"] > 0
        (line,) = residuals.plot(steps[known], history["optimality"][known], ".-", label=self.name)
        colour = line.get_color()
        self.lines_ = {
            "optimality": line,
            "n_nonzero": sizes.plot(steps, history["n_nonzero"], ".-", color=colour)[0],
            "n_free": sizes.plot(steps, history["n_free"], ":", color=colour)[0],
            "level": levels.plot(steps, history["level"], ".-", color=colour, linewidth=0.8)[0],
        }
        residuals.set(yscale="log" if known.any() else "linear", ylabel="Residual")
        if self.name is not None:
            named = [line for line in residuals.lines if not line.get_label().startswith("_child")]
            add_legend(residuals, named, [line.get_label() for line in named])
        sizes.set_yscale("symlog", linthresh=1)  # A support may be empty.
        sizes.autoscale(axis="y")
        sizes.set_ylabel("Variables")
        if sizes.get_legend() is None:
            sizes.legend([self.lines_["n_free"], self.lines_["n_nonzero"]], ["Free set", "Support"])
        levels.set(xlabel="Seconds" if x == "time" else "Relaxation", ylabel="Level (0 is finest)")
        levels.locator_params(axis="y", integer=True, min_n_ticks=1)
        return self


def _panels(ax: Any) -> np.ndarray:
    if ax is None:
        ax = optional("matplotlib.pyplot").subplots(layout="constrained", figsize=(6.4, 6.4))[1]
    given = np.ravel(ax)
    if len(given) == 3:
        return given
    if len(given) != 1 or given[0].get_subplotspec() is None:
        raise ValueError("ax must be one subplot, or three Axes.")
    grid = given[0].get_subplotspec().subgridspec(3, 1, height_ratios=_PANEL_HEIGHTS)
    given[0].remove()
    return grid.subplots(sharex=True)
