"""What every display takes: axes to draw on, and a fitted estimator's results."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from .._estimators.labels import fitted_labels

PLAIN_TEXT = {"parse_math": False, "usetex": False}
"""For a user's text, in which matplotlib would read what lies between two ``$`` as mathematics."""

_N_COUNTS = 8  # Model sizes along the top of a plot. More would run into each other.


def optional(module: str) -> Any:
    """Import a module of the extra ``plot``."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"Plotting needs {package}: pip install {package}") from error


def draw_on(display: Any, ax: Any, **figure_options: Any) -> Any:
    """``ax``, or the axes of a new figure. They become the display's ``ax_`` and ``figure_``."""
    if ax is None:
        ax = optional("matplotlib.pyplot").subplots(layout="constrained", **figure_options)[1]
    display.ax_, display.figure_ = ax, ax.figure
    return ax


def first_result(estimator: Any, *attributes: str) -> str:
    """The first of these attributes that a fitted estimator has. No later one is evaluated."""
    check_is_fitted(estimator)
    for name in attributes:
        if hasattr(estimator, name):
            return name
    raise TypeError(
        f"This display needs an estimator with {' or '.join(attributes)}, which "
        f"{type(estimator).__name__} lacks. For a pipeline or a search, pass the model inside it."
    )


def precision_of(estimator: Any) -> Any:
    """The sparse precision, or the dense one of a scikit-learn estimator."""
    if hasattr(estimator, "n_factors_"):  # The graph that is left once the factors are taken out.
        estimator = estimator.estimator_
    return getattr(estimator, first_result(estimator, "sparse_precision_", "precision_"))


def square_matrix(precision: Any) -> sp.csr_array:
    """A CSR copy with no duplicates and no stored zeros."""
    matrix = sp.csr_array(precision, copy=True)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"precision must be a square matrix; got shape {matrix.shape}.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def partial_correlations(precision: Any) -> sp.coo_array:
    """The graph's edges, as an upper triangle."""
    matrix = square_matrix(precision)
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        raise ValueError("precision must have a positive diagonal.")
    edges = sp.triu(matrix, 1, format="coo")
    edges.data = -edges.data / np.sqrt(diagonal[edges.row]) / np.sqrt(diagonal[edges.col])
    return edges


def names_of(features: Any, feature_names: Any, n_features: int) -> list[str]:
    """The names of some features; ``x0``, ``x1`` and so on where there are none."""
    if feature_names is None:
        return [f"x{j}" for j in features]
    if len(feature_names) != n_features:
        raise ValueError(f"feature_names has {len(feature_names)} names for {n_features} features.")
    names = list(feature_names)
    return [as_text(names[j]) for j in features]


def as_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def names_or_fitted(feature_names: Any, estimator: Any) -> Any:
    return fitted_labels(estimator) if feature_names is None else feature_names


def add_legend(ax: Any, handles: Any, names: Any, **options: Any) -> Any:
    """A legend with the names as they are. matplotlib would drop those that start with ``_``."""
    legend = ax.legend(handles, ["name"] * len(handles), **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN_TEXT)
    return legend


def show_counts(ax: Any, penalties: np.ndarray, counts: np.ndarray, name: str) -> Any:
    """Write the size of some of the models above their rising ``penalties``, on an axis."""
    places = np.log(penalties) if ax.get_xscale() == "log" else penalties
    wanted = np.linspace(places[0], places[-1], _N_COUNTS)
    shown = np.unique(np.abs(places[:, None] - wanted).argmin(axis=0))
    top = ax.secondary_xaxis("top")
    # A secondary axis resets its ticks when it takes over its parent's scale, so that comes first.
    top.get_tightbbox()
    top.set_xticks(penalties[shown], [f"{count:,.0f}" for count in counts[shown]])
    top.tick_params(which="minor", top=False, labeltop=False)
    top.set_xlabel(name)
    return top
