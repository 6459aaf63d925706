"""The intercepts of the best model without features."""

import numpy as np

from .accuracy import DAMPING, MAX_ITERATIONS, ROUNDING
from .loss import Loss


def best_intercepts(loss: Loss, offset: np.ndarray | None) -> tuple[np.ndarray, bool]:
    """The intercepts, and whether their gradient is zero but for rounding.

    With an offset there is no closed form, and Newton's method finds them. Large offsets leave the
    loss nearly linear, so its steps are damped to a radius that follows their success.
    """
    intercepts = loss.best_intercepts()
    if offset is None:
        return intercepts, True
    intercepts = intercepts - offset @ loss.sample_weight / loss.totals.sum()
    point, radius, solved = loss.at(offset + intercepts[:, None]), 1.0, False
    for _ in range(MAX_ITERATIONS):  # Ordinary offsets take five. The main solver does the rest.
        gradient = point.residual.sum(axis=1)
        sizes = np.abs(point.residual) + point.curvature * np.abs(intercepts[:, None])
        if solved := bool((np.abs(gradient) <= 2 * ROUNDING * sizes.sum(axis=1)).all()):
            break
        hessian = point.hessian(np.ones((1, offset.shape[1])), loss.sample_weight)
        damping = np.abs(gradient).max() / radius + DAMPING[8] * hessian.diagonal()
        step = -np.linalg.solve(hessian + np.diag(damping), gradient)
        trial = loss.at(offset + (intercepts + step)[:, None])
        # By convexity a slope that is still downhill proves a gain, even one too small to see.
        if (
            trial.value <= point.value * (1 + 2 * ROUNDING)
            or trial.residual.sum(axis=1) @ step <= 0
        ):
            intercepts, point, radius = intercepts + step, trial, 2 * radius
        else:
            radius = np.abs(step).max() / 4
    return intercepts - (intercepts.mean() if len(intercepts) > 1 else 0), solved
