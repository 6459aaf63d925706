"""The Newton subproblem by PCD-CG, at a cost in proportion to the number of classes."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._lasso.pcd_cg import ConjugateShrinkage
from .._design.variable_set import VariableSet
from .._newton.policy import NewtonPolicy, pass_cost
from .._newton.step import FORCING, STEP_PASSES, Test, flat_damping
from .._problem.accuracy import MAX_ITERATIONS
from .._problem.iterate import Problem, Restriction
from .._problem.point import Point
from .costs import block_cost, iteration_cost
from .hessian import ImplicitHessian
from .metric import class_blocks
from .shifts import ClassShifts, features_to_shift


class ProductMinimiser:
    """See ``Minimiser``. It starts with the diagonal as its metric, and makes the class blocks once
    its products have cost as much as those would, or at once if the last steps took many more."""

    is_matrix = False

    def __init__(
        self,
        whole: Problem,
        variables: VariableSet,
        point: Point,
        policy: NewtonPolicy,
        random: np.random.Generator,
    ) -> None:
        self._whole, self._variables, self._policy, self._random = whole, variables, policy, random
        self._n_products, self.passes, cost = 0, 0.0, iteration_cost(variables, policy.float64)
        self._blocks_at, self._pass = block_cost(variables) / cost, cost / pass_cost(variables)
        if policy.expected_products > 1.5 * self._blocks_at:
            self._blocks_at = 0
        self._blocks: Callable[..., np.ndarray] | None = None
        self._shifts: ClassShifts | None = None
        self._model: ConjugateShrinkage | None = None
        self.reweigh(point)

    def reweigh(self, point: Point) -> None:
        """See ``Minimiser``. The metric and the last direction stay."""
        loss, centred, float64 = self._whole.loss, self._whole.free_intercept, self._policy.float64
        self._hessian = ImplicitHessian(self._variables, loss, point, centred, float64, FORCING**2)
        self.diagonal, self.point = self._hessian.diagonal, point

    def minimise(
        self, problem: Restriction, rough: bool, checking: bool
    ) -> tuple[np.ndarray, float]:
        """See ``Minimiser``.

        The first promise sees little of the flat directions, so unless the step is ``rough`` it
        must fall by the square of what descent may leave, and the last quarter of the products must
        have gained little. While products have cost less than the rest of a step, going as far
        again may spare the next.
        """
        first, gains = 0.0, [0.0]
        for count, (model, promise) in enumerate(self._iterates(problem, rough=rough)):
            first = max(first, promise)
            gains.append(model.gain)
            forcing = FORCING if rough else FORCING ** (2 if count >= STEP_PASSES else 4)
            is_gaining = not rough and gains[-1 - max(count // 4, 1)] < (1 - FORCING) * model.gain
            settled = promise <= forcing * first and (count < STEP_PASSES or not is_gaining)
            if settled or count == MAX_ITERATIONS:
                if not rough:
                    self._policy.record_products(count, settled)
                break
        else:  # Rounding has ended it, which a matrix may not.
            self._policy.record_products(max(count, STEP_PASSES), False)
        return self._hessian.centring.uncentred(model.coef, problem.coef), model.gain

    def advance(self, problem: Restriction, resume: bool, suffices: Test) -> np.ndarray:
        """See ``Minimiser``."""
        most = min(max(2 * STEP_PASSES, self._n_products // 2), MAX_ITERATIONS)
        for count, (model, _) in enumerate(self._iterates(problem, resume=resume)):
            gradient = problem.penalty.loss_gradient(model.coef, model.slope)
            if count == most or (count and suffices(model.coef, gradient)):
                break
        return self._hessian.centring.uncentred(model.coef, problem.coef)

    def _iterates(
        self, problem: Restriction, *, rough: bool = False, resume: bool = False
    ) -> Iterator[tuple[ConjugateShrinkage, float]]:
        """Minimise in the centred variables, for as long as that gains anything. Before each
        product, this yields the model and what a full shrinkage step promises."""
        variables, hessian, centring = self._variables, self._hessian, self._hessian.centring
        problem = problem._replace(gradient=centring.gradient(problem.gradient))
        slope, ridge, lasso = problem.as_lasso()
        largest = variables.largest() - np.abs(centring.means)
        ridge = ridge + hessian.damping + np.finfo(float).tiny
        ridge += flat_damping(problem, hessian.diagonal, largest)
        diagonal = hessian.diagonal + ridge
        model = ConjugateShrinkage(
            problem.coef, slope, lasso.l1, lambda d: hessian.multiply(d) + ridge * d, lasso.bounds()
        )
        if resume and self._model is not None:
            model.resume(self._model)
        self._model = model
        while True:
            if self._blocks is None and self._n_products >= self._blocks_at:
                self._blocks = class_blocks(variables, hessian, diagonal, self._random)
                self._shifts = None if rough else self._class_shifts(ridge)
                model.restart()
            size = model.step_size
            slope, penalty = size * model.slope, lasso.select(slice(None), size)
            if self._blocks is None:  # Each variable moves as if it were alone: the paper's PCD.
                shrunk = penalty.shrink(model.coef, slope, diagonal)
            else:
                shrunk = self._blocks(coef=model.coef, slope=slope, penalty=penalty)
            if self._shifts is not None:
                shrunk = self._shifts.add_to(shrunk, model.coef, slope, penalty)
            promise = model.promise(shrunk)
            yield model, promise / size
            self._n_products, self.passes = self._n_products + 1, self.passes + self._pass
            if not model.iterate(shrunk, promise) > 0:
                return

    def _class_shifts(self, ridge: np.ndarray) -> ClassShifts | None:
        variables, loss = self._variables, self._whole.loss
        features = features_to_shift(variables, self._hessian.totals)
        if variables.n_outputs == 1 or not len(features):
            return None
        return ClassShifts(
            features, variables, self._hessian, loss=loss, ridge=ridge, random=self._random
        )
