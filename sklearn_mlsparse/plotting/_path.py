"""Coefficients, or partial correlations, against the penalty."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone, is_classifier
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Bunch

from .._estimators.data import check_features
from .._estimators.parameters import check_number
from .._estimators.tables import column_labels
from ..logistic._estimator import MultilevelL1LogisticRegression
from ._inputs import (
    add_legend,
    as_text,
    draw_on,
    names_of,
    partial_correlations,
    precision_of,
    show_counts,
)

_MAX_NAMED_CURVES = 10  # As many as matplotlib's default cycle has colours.


@dataclass(eq=False, repr=False)
class RegularizationPathDisplay:
    """How a model's coefficients or edges change with the penalty.

    Parameters
    ----------
    penalties : array-like of shape (n_penalties,)
        The values of ``alpha`` or ``C``.
    values : array-like of shape (n_penalties, n_curves)
        One curve in each column, the most important first.
    names : list of str, default=None
        The curves' names. The first ten are coloured and listed in a legend.
    penalty_name : str, default="Penalty"
        The label of the x axis.
    value_name : str, default="Coefficient"
        The label of the y axis.
    counts : array-like of shape (n_penalties,), default=None
        The size of each model, which is written along the top.
    count_name : str, default="Features"
        What that size counts.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        The curves.
    counts_axis_ : matplotlib SecondaryAxis or None
        The models' sizes.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    """

    penalties: Any
    values: Any
    _: KW_ONLY
    names: list[str] | None = None
    penalty_name: str = "Penalty"
    value_name: str = "Coefficient"
    counts: Any = None
    count_name: str = "Features"

    @classmethod
    def from_path(
        cls,
        path: Mapping[str, Any],
        *,
        feature_names: Any = None,
        max_curves: int = 100,
        ax: Any = None,
    ) -> Self:
        """Draw a path that has been computed.

        Parameters
        ----------
        path : Bunch or dict
            The result of ``graphical_lasso_path``, with ``alphas`` and ``precisions``, or of
            ``logistic_path``, with ``Cs`` and ``coefs``.
        feature_names : array-like of shape (n_features,), default=None
            Names for the legend; by default the path's own.
        max_curves : int, default=100
            Only the curves with the largest mean magnitude are drawn. A coefficient counts times
            its column's standard deviation, where the path has ``deviations``.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        display : RegularizationPathDisplay
            The display, drawn.
        """
        check_number("max_curves", max_curves, 1, integer=True)
        is_graph = "precisions" in path
        if is_graph:
            penalties, models = path["alphas"], list(map(partial_correlations, path["precisions"]))
        elif "coefs" in path:
            penalties, models = path["Cs"], list(map(_as_rows, path["coefs"]))
        else:
            raise ValueError("path must hold alphas and precisions, or Cs and coefs.")
        if not 0 < len(models) == len(penalties):
            raise ValueError("path must hold one model for each penalty, and at least one.")

        scales = getattr(path, "deviations", None)
        rows, columns, values = _largest_entries(models, scales, max_curves)
        n_rows, n_features = models[0].shape
        if feature_names is None:
            feature_names = getattr(path, "feature_names", None)
        names = names_of(columns, feature_names, n_features)
        if is_graph:
            sources = names_of(rows, feature_names, n_features)
            names = [f"{a} \N{EN DASH} {b}" for a, b in zip(sources, names, strict=True)]
        elif n_rows > 1:
            classes = getattr(path, "classes", range(n_rows))
            names = [f"{a}, class {as_text(classes[k])}" for a, k in zip(names, rows, strict=True)]
        return cls(
            np.asarray(penalties),
            values,
            names=names,
            penalty_name="alpha" if is_graph else "C",
            value_name="Partial correlation" if is_graph else "Coefficient",
            counts=[m.nnz if is_graph else len(np.unique(m.col[m.data != 0])) for m in models],
            count_name="Edges" if is_graph else "Features",
        ).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any = None, *, penalties: Any, **options: Any
    ) -> Self:
        """Fit a clone of an estimator at each penalty, and draw the path.

        Parameters
        ----------
        estimator : estimator
            A graphical lasso with an ``alpha``, or a logistic regression with a ``C``.
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        y : array-like of shape (n_samples,), default=None
            The labels, for a classifier.
        penalties : array-like of shape (n_penalties,)
            The values of ``alpha`` or ``C``.
        **options : dict
            Passed to :meth:`from_path`. By default the names are those of the columns of ``X``.

        Returns
        -------
        display : RegularizationPathDisplay
            The display, drawn.
        """
        if is_classifier(estimator):
            other = {"alpha": None} if isinstance(estimator, MultilevelL1LogisticRegression) else {}
            fits = (clone(estimator).set_params(C=C, **other).fit(X, y) for C in penalties)
            path = Bunch(Cs=penalties, coefs=[_as_rows(fit.coef_) for fit in fits])
            values = check_features(scaler := StandardScaler(with_mean=False), X, reset=True)
            path.deviations, path.classes = np.sqrt(scaler.fit(values).var_), np.unique(y)
        else:
            fits = (clone(estimator).set_params(alpha=alpha).fit(X) for alpha in penalties)
            path = Bunch(alphas=penalties, precisions=[precision_of(fit) for fit in fits])
        path.feature_names = column_labels(X)
        return cls.from_path(path, **options)

    def plot(self, ax: Any = None) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        display : RegularizationPathDisplay
            This display.
        """
        ax = draw_on(self, ax, figsize=(8, 4.8))
        order = np.argsort(self.penalties)
        penalties = np.asarray(self.penalties)[order]
        self.lines_ = [ax.plot(penalties, curve)[0] for curve in np.asarray(self.values)[order].T]
        for line in self.lines_[_MAX_NAMED_CURVES:]:
            line.set(color="0.75", linewidth=0.8, zorder=1)
        if self.names is not None and self.lines_:
            named = self.lines_[:_MAX_NAMED_CURVES], list(self.names[:_MAX_NAMED_CURVES])
            add_legend(ax, *named, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        scale = "log" if penalties[0] > 0 else "linear"
        ax.set(xscale=scale, xlabel=self.penalty_name, ylabel=self.value_name)
        self.counts_axis_ = None
        if self.counts is not None:
            counts = np.asarray(self.counts)[order]
            self.counts_axis_ = show_counts(ax, penalties, counts, self.count_name)
        return self


def _as_rows(coef: Any) -> sp.coo_array:
    """Coefficients with a row for each class, or one row for two classes."""
    return sp.coo_array(sp.coo_array(coef).reshape(-1, np.shape(coef)[-1]))


def _largest_entries(models: list[sp.coo_array], scales: Any, count: int) -> tuple[np.ndarray, ...]:
    """The rows and columns of the entries with most weight, and their value in each model."""
    matrices = [model.tocsr() for model in models]
    weight = sum(map(abs, matrices[1:]), abs(matrices[0])).tocoo()
    sizes = weight.data if scales is None else weight.data * np.asarray(scales)[weight.col]
    chosen = np.argsort(-sizes, kind="stable")[:count]
    rows, columns = weight.row[chosen], weight.col[chosen]
    if not len(chosen):
        return rows, columns, np.empty((len(models), 0))
    return rows, columns, np.array([matrix[rows, columns] for matrix in matrices])
