"""The magnitudes and spreads of X's columns."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._estimators.data import check_finite, only_rounding
from ..._reporting.messages import name_columns
from ..._runtime.threads import check_interrupt
from .._design.matrix import Design
from .._design.variable_set import VariableSet

# The largest size of an entry. Newton's method needs a step for each factor of e in an outlier.
LARGEST_ENTRY = 1e30
# The least magnitude of a column that is fitted. Its squares must not underflow, even when they are
# multiplied by the curvature of a confidently classified sample.
SMALLEST_COLUMN = 1e-100
_BLOCK_ENTRIES = 1 << 17  # Of the columns that are copied at once, to be measured exactly.


def check_entries(X: Any, names: Any) -> None:
    """Refuse NaN, infinity and entries that are too large to fit."""
    check_finite(X, names)
    if len(too_large := np.flatnonzero(_magnitudes(X) > LARGEST_ENTRY)):
        raise ValueError(
            f"X has values beyond {LARGEST_ENTRY:g} in {name_columns(too_large, names)}. Rescale "
            "or clip them, or drop the rows if they stand for missing values."
        )


def check_tiny_columns(X: Any, names: Any, penalties: np.ndarray) -> None:
    """Refuse a column that is too small to fit, unless its penalty keeps it out of the model."""
    unpenalised = penalties < SMALLEST_COLUMN * X.shape[0]
    if unpenalised.any():
        sizes = _magnitudes(X)
        tiny = np.flatnonzero(unpenalised & (sizes > 0) & (sizes < SMALLEST_COLUMN))
        if len(tiny):
            raise ValueError(
                f"X has no value above {SMALLEST_COLUMN:g} in unpenalised "
                f"{name_columns(tiny, names)}. Rescale or drop it."
            )


def _magnitudes(X: Any) -> np.ndarray:
    """The largest absolute value in each column, as float64."""
    return Design(X, 1).weigh(np.ones(X.shape[0]))[2, :-1]


def means_and_deviations(
    design: Design, sample_weight: np.ndarray, features: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and standard deviation of each column, or of these increasing ``features``.

    The divisor is the total weight. A column that is constant on the rows with weight, or would be
    but for rounding, has a deviation of exactly 0.
    """
    X, shares = design.X, sample_weight[None] / sample_weight.sum()
    if features is None:
        # SciPy's flag on X itself may be stale.
        if design.sparse and not type(X)(X).has_canonical_format:
            design = design.for_task(design.n_threads)  # Its columns sum any repeated entries.
        features, means = np.arange(X.shape[1]), design.correlate(shares)[0, :-1]
        squares, sizes, _ = design.weigh(shares[0])[:, :-1]
    else:
        columns = VariableSet(design, 1, features)
        means, (squares, sizes, _) = columns.correlate(shares), columns.weigh(shares)
    deviations = np.sqrt(np.maximum(squares - means**2, 0))

    # Where a large mean has cost digits, measure the differences from the heaviest row instead.
    inexact = np.flatnonzero((deviations**2 <= 1e-6 * squares) & (sizes > 0))
    step = 1 + _BLOCK_ENTRIES // X.shape[0]
    for at in (inexact[first : first + step] for first in range(0, len(inexact), step)):
        check_interrupt()
        block = X[:, features[at]]
        values = block.toarray() if sp.issparse(block) else block
        origin = values[shares.argmax()].astype(np.float64)
        values = values - origin
        shift, second = shares[0] @ values, shares[0] @ np.square(values, out=values)
        # Where the squares underflow, the column must not pass for a constant one.
        exact = np.where(second > 0, np.sqrt(np.maximum(second - shift**2, 0)), np.abs(shift))
        means[at] = origin + shift
        deviations[at] = np.where(only_rounding(block, means[at], exact), 0, exact)
    return means, deviations
