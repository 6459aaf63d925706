"""The Newton subproblem by coordinate descent, on a Hessian matrix or on the columns of ``X``."""

from collections.abc import Callable

import numpy as np

from .._problem.accuracy import MAX_ITERATIONS, ROUNDING
from .._problem.iterate import Restriction
from .._problem.point import Point
from .hessian import GramHessian, Hessian
from .policy import NewtonPolicy
from .quadratic import Momentum, Quadratic
from .step import FORCING, STEP_PASSES, Test


class DescentMinimiser:
    """See ``Minimiser``. ``form`` makes a Hessian, and ``policy`` hears how hard descent was."""

    def __init__(
        self,
        form: Callable[[Point], Hessian],
        point: Point,
        policy: NewtonPolicy,
        random: np.random.Generator,
    ) -> None:
        self._form, self._policy, self._random, self.passes = form, policy, random, 0.0
        self.reweigh(point)

    def reweigh(self, point: Point) -> None:
        """See ``Minimiser``."""
        self._hessian, self._momentum = self._form(point), Momentum()
        self.diagonal, self.point = self._hessian.diagonal, self._hessian.point
        self.is_matrix = isinstance(self._hessian, GramHessian)
        if not np.isfinite(self.diagonal).all():
            raise OverflowError

    def minimise(
        self, problem: Restriction, rough: bool, checking: bool
    ) -> tuple[np.ndarray, float]:
        """See ``Minimiser``."""
        model, negligible = self._model(problem), ROUNDING**2 * self.point.value
        if self.is_matrix:
            model.minimise(FORCING, negligible, MAX_ITERATIONS)
        elif rough or checking:
            model.minimise(FORCING, negligible, 1 if rough else STEP_PASSES // 2)
        else:
            settled = model.minimise(FORCING, negligible, MAX_ITERATIONS)
            self._policy.record_passes(model.passes * (1 if settled else 10))
        return self._solution(model), model.gain

    def advance(self, problem: Restriction, resume: bool, suffices: Test) -> np.ndarray:
        """See ``Minimiser``. Descent on the columns has no gradient to test. Its turns grow, so
        that the passes which find one stay a small share of the work."""
        model = self._model(problem)
        model.momentum = self._momentum if resume else Momentum()
        if not (self.is_matrix and model.solve(FORCING**6 * problem.violations().max())):
            model.minimise(0.0, 0.0, int(max(STEP_PASSES, self.passes / 2) / 2))
        return self._solution(model)

    def _model(self, problem: Restriction) -> Quadratic:
        return Quadratic(problem, self._hessian, int(self._random.integers(2**63)))

    def _solution(self, model: Quadratic) -> np.ndarray:
        self._momentum, self.passes = model.momentum, self.passes + model.passes
        if self.is_matrix and model.needs_float64():
            self._policy.record_collinearity()
        return model.solution()
