"""Solving one piece of the joint problem: sweeps, until a check of the precisions passes."""

from math import inf
from typing import Any

import numpy as np

from ..._reporting.progress import progress
from .._dual.pace import better_omega
from .._linalg.precision import Precision
from .._problem.certificate import Tolerance
from .._problem.component import Check, Solution
from .._problem.options import Options
from .iterate import Iterate, JointComponent, Precisions

_ACCURACY, _BEST_ACCURACY = 0.2, 1e-5  # The factor by which a column's lasso cuts its steps.
_STALL = 0.8  # Sweeps have stalled if three of them leave more than this share of their change.
_MOST_SETBACKS = 8  # Stalls with no gain at all, after which rounding is taken to be the cause.
_FIRST_OMEGA, _MOST_OMEGA = 1.3, 1.6  # More over-relaxation can spoil definiteness, or diverge.
# Sweeps start in float32 for a tol of at least the first figure, if the gains are within the rest.
_FLOAT32_TOL, _FLOAT32_GAINS = 5e-5, (1e-6, 30)
# A check's shortfall is at first expected to be this many times a sweep's change over tol. A lower
# guess wastes a check on most problems, and a higher one wastes sweeps on easy ones.
_AMPLIFICATION = 10


def needed_bytes(n_groups: int, size: int, dtype: Any) -> int:
    """For each group's ``S``, ``W`` and gradient, and one inverse."""
    return (3 * n_groups * np.dtype(dtype).itemsize + 9) * size * size


def sweep_type(gains: np.ndarray, options: Options) -> Any:
    ordinary = _FLOAT32_GAINS[0] < gains.min() and gains.max() < _FLOAT32_GAINS[1]
    return np.float32 if ordinary and options.tol >= _FLOAT32_TOL else np.float64


@np.errstate(all="ignore")  # On a worker too: results are judged by their values.
def solve_component(
    component: JointComponent, start: list[Precision] | None, options: Options
) -> list[Solution]:
    """Each group's solution, on the unit-variance scale."""
    (n_groups, size), tolerance = component.gains.shape, Tolerance.of(options)
    cold = [Precision.identity(size)] * n_groups
    iterate = Iterate(component, start or cold, sweep_type(component.gains, options))
    omega, accuracy, changes = _FIRST_OMEGA, _ACCURACY, [inf] * 3
    check_at = options.tol / _AMPLIFICATION
    shortfall, n_setbacks = inf, 0
    roomy = needed_bytes(n_groups, size, np.float64) <= options.budget
    with progress(options.verbose, f"{size} features", unit="sweep") as bar:
        for n_iter in range(1, options.max_iter + 1):
            change = iterate.sweep(omega if changes[-1] < inf else 1.0, accuracy)
            bar.advance(line=f"sweep {n_iter}: change {change:.2e}")
            stalled = not change < _STALL * changes[-3]
            if stalled or change <= check_at:
                A = iterate.precisions()
                checks = iterate.check(A, tolerance.optimality)
                if (shortfall := _shortfall(tolerance, checks, component)) <= 1:
                    break
                check_at = change / min(shortfall, _AMPLIFICATION)
            if not stalled:
                if omega > 1 and changes[-2] < inf:
                    omega = min(better_omega(omega, change / changes[-1]), _MOST_OMEGA)
                changes.append(change)
                continue
            # The cause may be loose lassos, over-relaxation or rounding, so all three are cut.
            spoilt = checks is None and omega > 1
            if spoilt or (roomy and iterate.W.dtype == np.float32):
                dtype = np.float64 if roomy else iterate.W.dtype
                del iterate
                start = [A.group(k) for k in range(n_groups)] if checks else cold
                iterate = Iterate(component, start, dtype)
            if spoilt or not change < changes[-3]:
                omega, n_setbacks = 1.0, n_setbacks + 1
            if n_setbacks == _MOST_SETBACKS:
                break
            accuracy, changes = max(accuracy / 20, _BEST_ACCURACY), [inf] * 3
    if not shortfall <= 1:
        # Shrinking the edges makes any precisions definite, unless they are not numbers.
        last = iterate.precisions()
        shrunken = [last._replace(values=last.values * by) for by in (1, 0.99, 0.9, 0.5)]
        for A in (*shrunken, Precisions.of(cold)):
            if checks := iterate.check(A, inf):
                break
    assert checks
    converged = _shortfall(tolerance, checks, component) <= 1
    return [Solution(A.group(k), [check], converged, n_iter) for k, check in enumerate(checks)]


def _shortfall(
    tolerance: Tolerance, checks: list[Check] | None, component: JointComponent
) -> float:
    if checks is None:
        return inf
    optimalities, bounds, _, _ = np.transpose(checks)
    whole = Check(optimalities.max(), component.shares @ bounds, 0, 0)
    return tolerance.certify(whole, component.gains.shape[1])
