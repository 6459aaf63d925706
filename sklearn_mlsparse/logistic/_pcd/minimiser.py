"""The Newton subproblem by PCD-CG, at a cost in proportion to the number of classes."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._lasso.pcd_cg import ConjugateShrinkage
from .._design.variable_set import VariableSet
from .._newton.minimiser import flat_damping
from .._newton.policy import NewtonPolicy
from .._newton.projection import gap_after_projection, projection_problem
from .._newton.step import FORCING, STEP_PASSES, Accuracy, Step
from .._problem.accuracy import MAX_ITERATIONS
from .._problem.iterate import Problem, Restriction
from .._problem.penalty import Penalty
from .._problem.point import Point
from .costs import block_cost, iteration_cost
from .hessian import ImplicitHessian
from .metric import BlockMetric, DiagonalMetric, MeanMetric
from .shifts import ClassShifts, features_to_shift

Shrink = Callable[[np.ndarray, np.ndarray], np.ndarray]


class ProductMinimiser:
    """A step starts with the diagonal as its metric, and makes the class blocks once its products
    have cost as much as those would."""

    def __init__(self, problem: Problem, policy: NewtonPolicy, random: np.random.Generator) -> None:
        self._problem, self._policy, self._random = problem, policy, random
        self._expected_products = float(STEP_PASSES)
        self._patience = STEP_PASSES // 2  # The products in which a gap must halve.

    def cost(self, variables: VariableSet) -> float:
        """Rough nanoseconds for a step, going by the last ones."""
        cost, blocks = self._expected_products * iteration_cost(variables), block_cost(variables)
        return cost + (blocks if blocks < cost else 0) + STEP_PASSES * iteration_cost(variables)

    def minimise(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """See ``Minimiser``."""
        (variables, start, gradient, penalty), whole = problem, self._problem
        hessian = ImplicitHessian(
            variables, whole.loss, point, whole.free_intercept, self._policy.float64
        )
        ridge = penalty.l2 + hessian.damping + np.finfo(float).tiny
        if accuracy.gap is None:  # A check needs the true model.
            largest = np.ones(len(start)) if hessian.all_ones else self._largest[variables.features]
            ridge += flat_damping(problem, hessian.diagonal, largest)
        slope = hessian.centred_gradient(gradient) + penalty.l2 * start
        lasso = Restriction(variables, start, slope, penalty._replace(l2=np.zeros(len(start))))
        # The gap says nothing of unpenalised features. Without them, any progress will do.
        has_unpenalised = (penalty.unpenalised() & (variables.which >= 0)).any()
        check_forcing = FORCING**4 if has_unpenalised else 0.9
        goal, projection, gaps = accuracy.gap or 0.0, None, list[float]()
        if variables.n_outputs > 1:
            # The model's gap omits the coupling of the classes through their intercepts. A check
            # that fails costs another step, and half of the gap only a few products.
            goal /= 2
        needed = MAX_ITERATIONS  # Products for an ordinary step's accuracy.
        iterates = self._iterates(lasso, hessian, ridge, accuracy.rough)
        for count, (model, left) in enumerate(iterates):
            if left <= FORCING**2:
                needed = min(needed, count)
            if not accuracy.may_prove(model.gain):
                settled = left <= _forcing(accuracy.rough, count)
            else:
                loss_gradient = model.slope - penalty.l2 * model.coef
                rest = Restriction(variables, model.coef, loss_gradient, penalty)
                gap = penalty.gap(rest.coef, rest.gradient, point.value)
                settled = left <= check_forcing and gap <= goal
                if left <= check_forcing and gap_after_projection(rest) <= goal < gap:
                    gaps.append(gap)
                if self._has_stalled(gaps):
                    projection, gaps = self._project_dual(rest, hessian, goal), []
                    settled = projection is not None
            if settled or count == MAX_ITERATIONS:
                break
        if settled:
            self._expected_products = (self._expected_products + min(needed, count)) / 2
        else:  # A matrix takes over once such steps have together cost as much as it would.
            self._expected_products += max(count, STEP_PASSES)
        coef = hessian.uncentred(model.coef, start)
        step = Step(problem, coef, hessian.scores(coef - start), model.gain)
        if projection is None:
            return step
        scores = step.scores + hessian.scores(projection)
        return step._replace(residual_change=whole.loss.hessian_product(point, scores))

    def _iterates(
        self, lasso: Restriction, hessian: ImplicitHessian, ridge: np.ndarray, rough: bool
    ) -> Iterator[tuple[ConjugateShrinkage, float]]:
        """Minimise a model that is in the Hessian's variables, for as long as that gains anything.

        Before each product, this yields the model and what its shrinkage step promises, as a share
        of the most that one has.
        """
        variables, start, slope, penalty = lasso
        model = ConjugateShrinkage(
            coef=start,
            slope=slope,
            l1=penalty.l1,
            bounds=penalty.bounds(),
            multiply=lambda direction: hessian.multiply(direction) + ridge * direction,
        )
        shrink = _diagonal_shrink(variables, hessian, hessian.diagonal + ridge, penalty)
        blocks_at, largest_promise = np.ceil(block_cost(variables) / iteration_cost(variables)), 0.0
        for count in itertools.count():
            if count == blocks_at:
                shrink = self._block_shrink(variables, hessian, ridge, penalty, rough)
                model.restart()
            shrunk = shrink(model.coef, model.slope)
            promise = model.promise(shrunk)
            largest_promise = max(largest_promise, promise)
            yield model, promise / largest_promise if largest_promise else 0.0
            if not model.iterate(shrunk, promise) > 0:
                return

    def _project_dual(
        self, rest: Restriction, hessian: ImplicitHessian, goal: float
    ) -> np.ndarray | None:
        """A further step whose dual point leaves a gap within the ``goal``, or None.

        A failure doubles the patience, since on ill-conditioned data no short try can succeed.
        """
        lasso, gaps = projection_problem(rest, goal), []
        ridge = hessian.damping + np.finfo(float).tiny
        for model, _ in self._iterates(lasso, hessian, ridge, rough=True):
            change = model.slope - lasso.gradient
            gap = rest.penalty.gap(rest.coef, rest.gradient + change, hessian.point.value)
            if gap + model.coef @ change / 2 <= goal:
                return hessian.uncentred(model.coef, lasso.coef)
            gaps.append(gap)
            if self._has_stalled(gaps):
                break
        self._patience = min(2 * self._patience, MAX_ITERATIONS // 2)
        return None

    def _has_stalled(self, gaps: list[float]) -> bool:
        return len(gaps) > self._patience and not min(gaps) < min(gaps[: -self._patience]) / 2

    @cached_property
    def _largest(self) -> np.ndarray:
        """The largest magnitude in each feature's column."""
        design = self._problem.design
        return design.shared("largest", lambda: design.weigh(np.ones(design.n_samples))[2].copy())

    def _block_shrink(
        self,
        variables: VariableSet,
        hessian: ImplicitHessian,
        ridge: np.ndarray,
        lasso: Penalty,
        rough: bool,
    ) -> Shrink:
        """The shrinkage step under the class blocks. A rough step is too short to repay shifts."""
        blocks = BlockMetric(variables, hessian, hessian.diagonal + ridge, lasso, self._random)
        if rough or variables.n_outputs == 1:
            return blocks.shrink
        features = features_to_shift(variables, hessian.point.curvature.sum(axis=1))
        if not len(features):
            return blocks.shrink
        loss, random = self._problem.loss, self._random
        shifts = ClassShifts(
            features, variables, hessian, loss=loss, ridge=ridge, penalty=lasso, random=random
        )
        return lambda coef, slope: shifts.add_to(blocks.shrink(coef, slope), coef, slope)


def _diagonal_shrink(
    variables: VariableSet, hessian: ImplicitHessian, diagonal: np.ndarray, lasso: Penalty
) -> Shrink:
    means = hessian.remaining_means
    if means is None:
        return DiagonalMetric(diagonal, lasso).shrink
    return MeanMetric(variables.outputs, means, hessian.totals, diagonal, lasso).shrink


def _forcing(rough: bool, n_products: int) -> float:
    """The share of its first promise at which a step ends.

    A promise sees little of the flat directions, so unless the step is ``rough`` this is the square
    of what descent may leave. While products have cost less than the rest of a step, going as far
    again may spare the next.
    """
    if rough:
        return FORCING
    return FORCING**2 if n_products >= STEP_PASSES else FORCING**4
