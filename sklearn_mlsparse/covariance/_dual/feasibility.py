"""A positive definite ``W`` within the penalty of ``S``. The problem is bounded only if one exists.

Shrinking ``S`` gives one, unless ``S`` is indefinite, or singular with many free edges. Then every
penalty gets some slack, and sweeps keep ``W`` definite while the slack is taken away.
"""

import numpy as np

from .._problem.budget import dense_bytes
from .._problem.component import SINGULAR, Component, UnboundedError
from .checking import check
from .iterate import DualIterate, log_determinant

_MAX_STAGES = 200  # Sweeps. More would settle a few borderline problems, and keep others waiting.
_CLEARANCE = 1 / SINGULAR  # Rounding alone can make a singular matrix pass for definite.
# The least share of the slack that a stage keeps. A bolder stage more often has to be undone.
_BOLDEST = 0.1


def feasible_start(component: Component, budget: float) -> DualIterate | None:
    """An iterate in float64, or None if the search gives up. Raises if there can be none."""
    if dense_bytes(component.size, 32) > budget:  # S, the penalties, W and a copy.
        return None
    dual = DualIterate(component, np.float64)
    dual.accuracy = 1e-6
    dual.start_cold()
    if np.isfinite(log_determinant(dual.W, _CLEARANCE)):
        return dual
    if dense_bytes(dual.size, 64) > budget:  # Four more copies.
        return None
    return dual if _remove_slack(dual) else None


def _remove_slack(dual: DualIterate) -> bool:
    S, W = dual.strips.S[:, : dual.size], dual.W[:, : dual.size]
    limits = np.vstack([dual.strips.all_penalties(strip) for strip in dual.strips.between()])
    W[:], dual.variances[:] = np.eye(dual.size), 1
    slack, kept = np.triu(np.abs(S) - limits, 1).max(), 0.5
    for _ in range(_MAX_STAGES):
        before = W.copy(), dual.variances.copy()
        if np.isfinite(dual.sweep(1.0, 0, kept * slack)):
            slack, kept = kept * slack, max(kept**1.5, _BOLDEST)
        else:
            W[:], dual.variances[:] = before
            kept = kept**0.5
            if not np.isfinite(dual.sweep(1.0, 0, slack)):
                return False
        del before

        # If twice the move into the true bounds leaves W definite, the move itself is safe.
        inside = np.clip(W, S - limits, S + limits)
        if np.isfinite(log_determinant(2 * inside - W, _CLEARANCE)):
            W[:] = inside
            return True
        del inside
        checked = check(dual.strips, dual.precision(), np.empty_like(dual.W))
        if (checked and checked.linear <= 0) or slack * SINGULAR < 1:
            raise UnboundedError
    return False
