"""What ``tol`` asks of a component's solution. Every solver stops by :meth:`Tolerance.certify`."""

from typing import NamedTuple

from .._linalg.optimality import certify
from .component import Check
from .options import Options

_OBJECTIVE_SHARE = 0.1  # The objective may exceed its optimum by this share of tol, per variable.


class Tolerance(NamedTuple):
    optimality: float
    error: float
    """The bound on the objective's error, for each variable."""

    @classmethod
    def of(cls, options: Options) -> "Tolerance":
        return cls(options.residual_slack * options.tol, _OBJECTIVE_SHARE * options.tol)

    def certify(self, check: Check, size: int) -> float:
        """The factor by which the error of ``A`` must still fall: at most 1 if the check passes."""
        return certify(check.optimality, check.error_bound, self.optimality, self.error * size)
