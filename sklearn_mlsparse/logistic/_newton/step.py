"""A Newton step, and what is asked of a method that finds one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._problem.iterate import Restriction
from .._problem.point import Point

# The share of the model's decrease that a step may leave. Less costs sweeps and saves steps.
FORCING = 0.1
# The rest of a step costs about this many rounds of descent, or products with the Hessian.
STEP_PASSES = 8
# How far one variable, moving alone, may change a score. Less saves halvings, and slows good steps.
_LARGEST_SCORE_CHANGE = 2.0

# Given coefficients and the quadratic model's gradient there, whether an iteration may stop.
Test = Callable[[np.ndarray, np.ndarray], bool]


class Step(NamedTuple):
    """A step that lowers the quadratic model of the loss plus the penalty, not yet taken."""

    problem: Restriction
    coef: np.ndarray  # Where a full step ends.
    scores: np.ndarray  # What it adds to the scores.
    gain: float  # The model's decrease.
    dual: np.ndarray | None = None  # A residual from which to prove the accuracy of ``coef``.


class Minimiser(Protocol):
    """A method for quadratic models that share one Hessian."""

    diagonal: np.ndarray  # The Hessian's.
    point: Point  # Has the curvatures of the samples that the Hessian was made from.
    passes: float  # Its work since it was made, in passes of descent over the columns.
    is_matrix: bool

    def reweigh(self, point: Point) -> None:
        """Go over to the Hessian at another point."""
        ...

    def minimise(
        self, problem: Restriction, rough: bool, checking: bool
    ) -> tuple[np.ndarray, float]:
        """The end of a step, and its gain. A ``rough`` one needs little accuracy, and one that is
        ``checking`` is carried on by ``advance``."""
        ...

    def advance(self, problem: Restriction, resume: bool, suffices: Test) -> np.ndarray:
        """The coefficients after some more iterations, which may end early if one ``suffices``.

        With ``resume``, ``problem`` goes on from the last call, and momentum is kept.
        """
        ...


def flat_damping(problem: Restriction, curvature: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Damping for variables with next to no curvature, given their columns' ``largest`` entries.

    A rare feature whose samples are all confident is one. Its step would be wild, and the line
    search would shorten every other variable's with it. All is for centred columns.
    """
    radius = np.maximum(_LARGEST_SCORE_CHANGE / np.abs(largest), np.abs(problem.coef) / 2)
    return np.maximum(problem.violations() / radius - curvature, 0)
