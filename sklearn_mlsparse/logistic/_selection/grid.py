"""The automatic grid of ``C``: from the empty model, through the scale of every feature.

A feature's *slope* is the empty model's gradient in it, over its L1 weight. The model stays empty
up to a ``C`` of one over the largest slope. A feature's *scale* is its spread over its L1 weight,
and its slope is about proportional to that: a feature in small units enters at a large ``C``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inputs.columns import SMALLEST_COLUMN, means_and_deviations
from .._inputs.formulation import Formulation
from .._solve.driver import solve_unpenalised

# The ratio of the ends of the grid where all features have one scale. A larger one reaches denser
# models, which cost the most, and spaces the values more widely.
_SPAN = 1e3
# The widest ratio that a search covers with the number of values asked for. Past it, it adds more.
_WIDEST_SPAN = _SPAN**3
_OVERSHOOT = 10.0  # The grid goes this many times past the C at which a late feature can enter.
_RIDGE_STAND_IN = 1e-3  # No C empties a ridge model. Its grid starts where this l1_ratio's does.


class Grid(NamedTuple):
    """Increasing values of ``C``."""

    Cs: np.ndarray
    # Before this C, scores that have turned may rise again, as a feature in small units enters.
    settled: float


def first_C(slopes: np.ndarray) -> float | None:
    """The largest ``C`` at which the model is empty, or None if it is empty at every ``C``."""
    largest = slopes.max(initial=0)
    return (1 - 1e-9) / largest if largest > SMALLEST_COLUMN**2 else None


def automatic_grid(
    lasso: Formulation, length: int, l1_ratios: Sequence[float], *, may_lengthen: bool = False
) -> Grid:
    """The values for all the ``l1_ratios``. ``lasso`` has an ``l1_ratio`` of 1.

    They are geometric, except that they skip any stretch that lies between the features' scales.
    """
    slopes = null_slopes(lasso)
    start = first_C(slopes)
    if start is None:
        return Grid(np.geomspace(1, _SPAN, length), 0)
    shares = np.maximum(l1_ratios, _RIDGE_STAND_IN)
    stretches: list[list[float]] = []
    by_scale, (late, late_ridge) = _stretches(lasso, slopes, start)
    for low, high, ridge in sorted(by_scale):
        low, high = low * shares.min(), max(high * shares.max(), ridge * (1 - min(l1_ratios)))
        if stretches and low <= stretches[-1][1]:
            stretches[-1][1] = max(stretches[-1][1], high)
        else:
            stretches.append([low, high])

    lows, highs = np.log(stretches).T
    covered = np.append(0, np.cumsum(highs - lows))
    if may_lengthen and length > 1:
        widest = np.log(_WIDEST_SPAN * shares.max() / shares.min())
        length = max(length, int(length * covered[-1] / widest))
    steps = np.linspace(0, covered[-1], length)
    stretch = covered[1:-1].searchsorted(steps)
    grid = np.exp(lows[stretch] + steps - covered[stretch])
    grid[0] = stretches[0][0]
    return Grid(grid, max(late * shares.max(), late_ridge * (1 - min(l1_ratios))))


def _stretches(
    lasso: Formulation, slopes: np.ndarray, start: float
) -> tuple[list[tuple[float, float, float]], tuple[float, float]]:
    """For each group of features of like scale, the values of ``C`` at which it comes into play.

    These are the first and the last for an L1 penalty, and the last for an L2 penalty. Also
    returns, for each of those penalties, the ``C`` by which every significant feature is well in.
    """
    data, (features, spreads) = lasso.data, _spreads(lasso)
    if not slopes[features].any():
        return [(start, start * _SPAN, 0)], (0, 0)
    assert lasso.problem is not None
    total_weight = data.sample_weight.sum() * data.weight_unit
    slopes, scales = slopes[features], spreads / lasso.weights[features]
    if data.feature_groups is not None:  # A group enters as one, at its columns' mean square.
        groups = np.unique(data.feature_groups[features], return_inverse=True)[1]
        scales = np.sqrt(np.bincount(groups, scales**2) / np.bincount(groups))[groups]
    # The C at which each would enter if it were as well correlated with y as the best is.
    earliest = np.maximum(1 / (scales * (slopes / scales).max()), start)
    # And that at which the loss's curvature in it matches an L2 penalty's.
    ridge = 1 / (total_weight * scales * (1 if data.standardize else spreads))
    earliest, ridge = (np.minimum(Cs, SMALLEST_COLUMN**-2) for Cs in (earliest, ridge))

    noise = data.weight_unit * np.linalg.norm(lasso.problem.null_point.residual, axis=1).max()
    z_scores = slopes / scales / noise
    significant = z_scores >= min(4, z_scores.max() / 2)
    settled = 3 / slopes[significant].min(), _OVERSHOOT * ridge[significant].max()

    order = np.argsort(earliest) if earliest.max() > _SPAN * earliest.min() else slice(None)
    slopes, earliest, ridge = slopes[order], earliest[order], ridge[order]
    gaps = 1 + np.flatnonzero(earliest[1:] > _SPAN * earliest[:-1])
    stretches = []
    for group in np.split(np.arange(len(features)), gaps):
        low = max(start, min(1 / slopes[group].max(), _SPAN * earliest[group].min()))
        # Reach the slope of three quarters of the features, or of as many as the samples can fit.
        moved = -slopes[group][slopes[group] > 0]
        rank = int(0.75 * min(len(moved), total_weight))
        late = -1 / np.partition(moved, rank)[rank] if len(moved) else low
        high = np.clip(_OVERSHOOT * late, low * _SPAN, low * _WIDEST_SPAN)
        stretches.append((low, max(high, _OVERSHOOT * earliest[group].max()), ridge[group].max()))
    return [*stretches, (start, start * _SPAN, 0)], settled


def _spreads(lasso: Formulation) -> tuple[np.ndarray, np.ndarray]:
    """The penalised features that can change the fit, and how far their values spread."""
    data, l1 = lasso.data, lasso.weights
    if lasso.deviations is not None:
        spreads = lasso.deviations
    else:
        means, spreads = means_and_deviations(lasso.design, data.sample_weight)
        if l1[-1] > 0:  # No unpenalised intercept absorbs the means.
            spreads = np.hypot(means, spreads)
    features = np.flatnonzero((l1[:-1] > 0) & (l1[:-1] < np.inf) & (spreads > SMALLEST_COLUMN**0.5))
    return features, spreads[features]


def null_slopes(formulation: Formulation) -> np.ndarray:
    """The slopes, once the unpenalised features are fitted."""
    if (problem := formulation.problem) is None:
        return np.zeros(1)
    if not (formulation.weights[:-1] == 0).any():
        return formulation.slopes(problem.null_gradient)
    tight = formulation.data.options._replace(
        method="newglmnet", acceleration="multilevel", tol=1e-12, max_iter=100
    )
    return formulation.slopes(solve_unpenalised(problem, tight).iterate.gradient())
