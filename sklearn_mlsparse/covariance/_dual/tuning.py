"""When the column relaxation stops, and the constants that its two drivers share."""

from math import inf, sqrt
from typing import NamedTuple

from .._problem.component import OBJECTIVE_SHARE, SINGULAR, Check
from .._problem.options import Options

LASSO_ACCURACY = 0.1
"""The factor by which a column's lasso cuts its violation. A looser lasso needs more sweeps."""

MOST_OMEGA = 1.5
"""The most over-relaxation of a plain sweep. More can spoil definiteness, or diverge."""


class Rule(NamedTuple):
    max_residual: float
    """The bound on a component's optimality."""

    max_error: float
    """The bound on its objective's error, for each variable."""

    max_iter: int
    omega: float = 1.3
    """The first sweeps' over-relaxation, which then rises as far as their rate calls for. A higher
    start saves sweeps on a hard problem, and wastes some on an easy one."""

    most_omega: float = MOST_OMEGA
    accuracy: float = LASSO_ACCURACY
    least_warm_share: float = 0.3
    """A warm ``W`` is shrunk towards ``S`` until it is feasible. If less than this share of the
    difference is left, it is worse conditioned than a cold one."""

    singular: float = SINGULAR

    @classmethod
    def of(cls, options: Options) -> "Rule":
        return cls(
            options.residual_slack * options.tol, OBJECTIVE_SHARE * options.tol, options.max_iter
        )

    def shortfall(self, check: Check, size: int) -> float:
        """The factor by which the error of ``A`` must still fall: at most 1 if the check passes."""
        excess = check.optimality / self.max_residual
        if excess > 1 and check.error_bound == inf:  # Such a check need not have bounded the error.
            return excess
        return max(excess, sqrt(check.error_bound / (self.max_error * size)))
