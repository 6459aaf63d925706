"""The score by which a penalty was chosen."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from ._inputs import draw_on, first_result, show_counts


@dataclass(eq=False, repr=False)
class SelectionCurveDisplay:
    """A cross-validation score, an information criterion or an instability against the penalty.

    Parameters
    ----------
    penalties : array-like of shape (n_penalties,)
        The values of ``alpha`` or ``C``.
    scores : array-like of shape (n_penalties,) or (n_folds, n_penalties)
        Their scores. Folds are drawn as their mean, with a band of one standard error.
    chosen : float
        The penalty that was chosen.
    penalty_name : str, default="Penalty"
        The label of the x axis.
    score_name : str, default="Score"
        The label of the y axis.
    threshold : float, default=None
        A level of the score to mark.
    counts : array-like of shape (n_penalties,), default=None
        The number of features at each penalty, which is written along the top.

    Attributes
    ----------
    line_ : matplotlib Line2D
        The curve. It omits a penalty of 0, and one whose score is not finite.
    band_ : matplotlib PolyCollection or None
        The standard error, if there are folds.
    chosen_line_ : matplotlib Line2D
        The mark at the chosen penalty.
    threshold_line_ : matplotlib Line2D or None
        The mark at the threshold, if there is one.
    counts_axis_ : matplotlib SecondaryAxis or None
        The numbers of features. A search's are the means over its folds.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    """

    penalties: Any
    scores: Any
    _: KW_ONLY
    chosen: float
    penalty_name: str = "Penalty"
    score_name: str = "Score"
    threshold: float | None = None
    counts: Any = None

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **line_options: Any) -> Self:
        """Draw the curve of a fitted estimator that chose its own penalty.

        Parameters
        ----------
        estimator : estimator
            A fitted ``MultilevelGraphicalLassoCV``, ``MultilevelGraphicalLassoIC``,
            ``MultilevelGraphicalLassoStARS`` or ``MultilevelL1LogisticRegressionCV``. The last is
            drawn at its chosen ``l1_ratio_``.
        ax, **line_options
            Passed to :meth:`plot`.

        Returns
        -------
        display : SelectionCurveDisplay
            The display, drawn.
        """
        kind = first_result(estimator, "instability_", "criterion_", "Cs_", "cv_results_")
        options: dict[str, Any] = {}
        if kind == "Cs_":
            ratio = _chosen_ratio(estimator)
            penalties, scores = estimator.Cs_, estimator.scores_[:, ratio]
            if hasattr(estimator, "_feature_counts"):  # scikit-learn's search has none.
                options["counts"] = estimator._feature_counts()[:, ratio].mean(axis=0)
            scoring = "neg_log_loss" if estimator.scoring == "auto" else estimator.scoring
            label = f"Held-out {scoring if isinstance(scoring, str) else 'score'}"
        elif kind == "instability_":
            penalties, scores = estimator.alphas_, estimator.instability_
            label, options["threshold"] = "Instability", estimator.threshold
        elif kind == "criterion_":
            penalties, scores = estimator.alphas_, estimator.criterion_
            label = estimator.criterion.upper()
        else:
            first_result(estimator, "alpha_")
            results, label = estimator.cv_results_, "Held-out log-likelihood"
            folds = [key for key in results if re.fullmatch(r"split\d+_test_score", key)]
            penalties, scores = results["alphas"], np.array([results[key] for key in folds])
        name = "C" if kind == "Cs_" else "alpha"
        options.update(chosen=getattr(estimator, f"{name}_"), penalty_name=name, score_name=label)
        return cls(penalties, scores, **options).plot(ax, **line_options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the curve.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        **line_options : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        display : SelectionCurveDisplay
            This display.
        """
        penalties, scores = np.asarray(self.penalties), np.atleast_2d(self.scores)
        if scores.shape[1:] != penalties.shape:
            raise ValueError(
                f"scores of shape {scores.shape} do not fit {len(penalties)} penalties."
            )
        shown = np.flatnonzero((penalties > 0) & np.isfinite(scores).all(axis=0))
        shown = shown[np.argsort(penalties[shown])]
        penalties, scores = penalties[shown], scores[:, shown]
        mean = scores.mean(axis=0)

        ax = draw_on(self, ax)
        (self.line_,) = ax.plot(penalties, mean, ".-", **line_options)
        colour = self.line_.get_color()
        self.band_ = self.threshold_line_ = self.counts_axis_ = None
        if len(scores) > 1:
            error = scores.std(axis=0, ddof=1) / np.sqrt(len(scores))
            style = {"facecolor": colour, "alpha": 0.2, "label": "One standard error"}
            self.band_ = ax.fill_between(penalties, mean - error, mean + error, **style)
        label = f"Chosen: {self.penalty_name} = {self.chosen:.3g}"
        self.chosen_line_ = ax.axvline(self.chosen, color=colour, linestyle="--", label=label)
        if self.threshold is not None:
            style = {"color": "0.4", "linestyle": ":", "label": f"Threshold: {self.threshold:g}"}
            self.threshold_line_ = ax.axhline(self.threshold, **style)
        ax.set(xscale="log", xlabel=self.penalty_name, ylabel=self.score_name)
        ax.legend()
        if self.counts is not None and len(shown):
            counts = np.asarray(self.counts)[shown]
            self.counts_axis_ = show_counts(ax, penalties, counts, "Features")
        return self


def _chosen_ratio(search: Any) -> int:
    if isinstance(search.scores_, dict):
        raise ValueError("Fit the search with use_legacy_attributes=False.")
    if search.scores_.shape[1] == 1:
        return 0
    # Without a refit, l1_ratio_ is a mean over the folds and may lie between those tried.
    return int(np.abs(np.asarray(search.l1_ratios_) - search.l1_ratio_).argmin())
