"""How often each feature was selected."""

from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_number
from ._inputs import PLAIN_TEXT, draw_on, first_result, names_of, names_or_fitted


class StabilityDisplay:
    """The selection frequencies of the most stable features, and the threshold for keeping one.

    Parameters
    ----------
    frequencies : array-like of shape (n_features,)
        The share of the subsamples that selected each feature.
    threshold : float
        The least frequency of a feature that is kept.
    feature_names : array-like of shape (n_features,), default=None
        Their names; by default ``x0``, ``x1`` and so on.

    Attributes
    ----------
    features_ : ndarray of shape (n_shown,)
        The features that are drawn, from the top down.
    bars_ : matplotlib BarContainer
        Their bars. Those below the threshold are grey.
    threshold_line_ : matplotlib Line2D
        The mark at the threshold.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    """

    def __init__(self, frequencies: Any, *, threshold: float, feature_names: Any = None) -> None:
        self.frequencies = frequencies
        self.threshold = threshold
        self.feature_names = feature_names

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, feature_names: Any = None, ax: Any = None, **options: Any
    ) -> Self:
        """Draw the frequencies of a fitted selector.

        Parameters
        ----------
        estimator : StabilitySelector
            The selector.
        feature_names : array-like of shape (n_features,), default=None
            The names to show; by default those that the selector saw.
        ax, **options
            Passed to :meth:`plot`.

        Returns
        -------
        display : StabilityDisplay
            The display, drawn.
        """
        frequencies = getattr(estimator, first_result(estimator, "selection_frequency_"))
        feature_names = names_or_fitted(feature_names, estimator)
        display = cls(frequencies, threshold=estimator.threshold, feature_names=feature_names)
        return display.plot(ax, **options)

    def plot(self, ax: Any = None, *, max_features: int | None = None) -> Self:
        """Draw a bar for each of the most frequent features.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        max_features : int, default=None
            How many to draw. By default all that are kept and the next five, and at least 20.

        Returns
        -------
        display : StabilityDisplay
            This display.
        """
        frequencies = np.asarray(self.frequencies, dtype=np.float64)
        if frequencies.ndim != 1:
            raise ValueError(f"frequencies must be a vector; got shape {frequencies.shape}.")
        kept = frequencies >= self.threshold
        if max_features is None:
            max_features = max(int(kept.sum()) + 5, 20)
        check_number("max_features", max_features, 1, integer=True)
        self.features_ = shown = np.argsort(-frequencies, kind="stable")[:max_features]
        names = names_of(shown, self.feature_names, len(frequencies))

        ax = draw_on(self, ax, figsize=(6.4, max(3, 1 + 0.2 * len(shown))))
        rows, colours = np.arange(len(shown)), np.where(kept[shown], "C0", "0.7").tolist()
        self.bars_ = ax.barh(rows, frequencies[shown], color=colours)
        label = f"Threshold: {self.threshold:g}"
        self.threshold_line_ = ax.axvline(self.threshold, color="C3", linestyle="--", label=label)
        ax.set_yticks(rows, names, **PLAIN_TEXT)
        ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel="Selection frequency")
        ax.legend(loc="lower right")
        return self
