"""A Newton step, and what is asked of a method that finds one."""

from typing import NamedTuple, Protocol

import numpy as np

from .._problem.iterate import Restriction
from .._problem.point import Point

# The share of the model's decrease that a step may leave. Less costs sweeps and saves steps.
FORCING = 0.1
# The rest of a step, or a look at its progress, costs about this many rounds of descent or products
# with the Hessian. So many are made between two looks, and are worth making to spare a step.
STEP_PASSES = 8


class Step(NamedTuple):
    """A step that lowers the quadratic model of the loss plus the penalty, not yet taken."""

    problem: Restriction
    coef: np.ndarray  # Where a full step ends.
    scores: np.ndarray  # What it adds to the scores.
    gain: float  # The model's decrease.
    # What to add to the residual for a dual point. By default, the Hessian times ``scores``.
    residual_change: np.ndarray | None = None


class Accuracy(NamedTuple):
    """How well to minimise the model. By default, about a tenth of its decrease may be left."""

    rough: bool = False  # The support is far from found, so that one sweep may do.
    gap: float | None = None  # For a check's step: the duality gap that the model may be left with.
    # Whether making it exact takes tens of products. Those are lost if the step frees a variable
    # that its set lacks, as any but a short one may.
    is_dear: bool = False

    def may_prove(self, gain: float) -> bool:
        """Whether a step that gains this much is worth making exact: the whole gap may be twice
        the model's. After a longer step, the model would be wrong by more than that."""
        return self.gap is not None and gain <= (FORCING if self.is_dear else 2) * self.gap


class Minimiser(Protocol):
    """A method for the Newton subproblem."""

    def minimise(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """Minimise the model that has the gradient of ``problem`` and the Hessian at ``point``."""
        ...
