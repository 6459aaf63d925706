"""What a solve has done so far, and whether it has stopped gaining."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from ..._reporting.history import History
from .._problem.accuracy import ROUNDING

Status = Literal["running", "converged", "stalled", "unbounded", "stopped"]


class Record(ABC):
    """That of one solve. A subclass checks the iterate, and sets ``status`` and ``optimality``."""

    def __init__(self) -> None:
        self.status: Status = "running"
        self.history, self.n_iter, self.optimality = History(), 0, np.inf
        self._least_violation, self._least_objective = np.inf, np.inf

    def count_an_iteration(self) -> None:
        """Begin the next iteration."""
        self.n_iter += 1
        self.history.cycle = self.n_iter

    def _is_stuck(self, violation: float, objective: float) -> bool:
        """Note a check's figures. Returns whether neither is clearly the least so far."""
        gains = (
            violation < 0.9 * self._least_violation
            or objective < (1 - 100 * ROUNDING) * self._least_objective
        )
        self._least_violation = min(self._least_violation, violation)
        self._least_objective = min(self._least_objective, objective)
        return not gains

    @abstractmethod
    def conclude(self) -> float:
        """Settle the ``status`` of a solve that has ended. Returns the bound on its error."""
