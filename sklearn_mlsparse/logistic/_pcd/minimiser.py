"""The Newton subproblem by PCD-CG, at a cost in proportion to the number of classes."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._design.variable_set import VariableSet
from .._newton.minimiser import flat_damping
from .._newton.policy import NewtonPolicy
from .._newton.projection import gap_after_projection, projection_problem
from .._newton.step import MAX_ITERATIONS, Accuracy, Step
from .._problem.iterate import Problem, Restriction
from .._problem.penalty import Penalty
from .._problem.point import Point
from .costs import block_cost, iteration_cost
from .hessian import ImplicitHessian
from .iteration import ConjugateShrinkage
from .metric import BlockMetric, DiagonalMetric, MeanMetric
from .shifts import ClassShifts, features_to_shift

# A step ends when the shrinkage step promises this share of what it did at first. Less costs
# products and saves steps.
_FORCING = 0.02
# The rest of a step costs about this many products. Until its own cost as much, a step that is not
# rough goes on towards the square of its forcing, which may save the next step.
_OVERHEAD = 8
# Products after which a check gives up. More may finish a proof, and delay a switch to the matrix.
_MAX_CHECK_PRODUCTS = 500

Shrink = Callable[[np.ndarray, np.ndarray], np.ndarray]


class ProductMinimiser:
    """Starts with the diagonal as its metric. Once a step's products have cost as much as the
    class blocks would, it makes those, in that step and in the later ones."""

    def __init__(self, problem: Problem, policy: NewtonPolicy, random: np.random.Generator) -> None:
        self._problem, self._policy, self._random = problem, policy, random
        self._expected_products = float(_OVERHEAD)
        self._needs_blocks = False
        self._column_sizes: np.ndarray | None = None  # By feature; negative where not yet known.

    def cost(self, variables: VariableSet) -> float:
        """Rough nanoseconds for a step, going by the last ones."""
        cost = (_OVERHEAD + self._expected_products) * iteration_cost(variables)
        if self._needs_blocks and (blocks := block_cost(variables)) < np.inf:
            cost += blocks
        return cost

    def minimise(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """See ``Minimiser``."""
        (variables, start, gradient, penalty), whole = problem, self._problem
        hessian = ImplicitHessian(
            variables, whole.loss, point, whole.free_intercept, self._policy.float64
        )
        ridge = penalty.l2 + hessian.damping + np.finfo(float).tiny
        if accuracy.gap is None:  # A check needs the true model.
            largest = np.ones(len(start)) if hessian.all_ones else self._largest(variables)
            ridge += flat_damping(problem, hessian.diagonal, largest)
        slope = hessian.centred_gradient(gradient) + penalty.l2 * start
        lasso = Restriction(variables, start, slope, penalty._replace(l2=np.zeros(len(start))))
        # The gap says nothing of unpenalised features. Without them, any progress will do.
        has_unpenalised = (penalty.unpenalised() & (variables.which >= 0)).any()
        check_forcing = _FORCING**2 if has_unpenalised else 0.9
        limit = MAX_ITERATIONS if accuracy.gap is None else _MAX_CHECK_PRODUCTS
        goal, projection, gaps = accuracy.gap or 0.0, None, list[float]()
        iterates = self._iterates(lasso, hessian, ridge, accuracy.rough)
        for count, (model, left) in enumerate(iterates):
            if not accuracy.may_prove(model.gain):
                settled = left <= _forcing(accuracy.rough, count)
            else:
                loss_gradient = model.slope - penalty.l2 * model.coef
                rest = Restriction(variables, model.coef, loss_gradient, penalty)
                gap = penalty.gap(rest.coef, rest.gradient, point.value)
                settled = left <= check_forcing and gap <= goal
                if left <= check_forcing and gap_after_projection(rest) <= goal < gap:
                    gaps.append(gap)
                if _has_stalled(gaps):
                    projection, gaps = self._project_dual(rest, hessian, goal), []
                    settled = projection is not None
            if settled or count == limit:
                break
        self._record(count if settled else 10 * max(count, _OVERHEAD))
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
            penalty=penalty,
            multiply=lambda direction: hessian.multiply(direction) + ridge * direction,
        )
        shrink = _diagonal_shrink(variables, hessian, hessian.diagonal + ridge, penalty)
        blocks_at, largest_promise = self._products_before_blocks(variables), 0.0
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
        """A further step whose dual point leaves a gap within the ``goal``, or None."""
        lasso, gaps = projection_problem(rest, goal), []
        ridge = hessian.damping + np.finfo(float).tiny
        for model, _ in self._iterates(lasso, hessian, ridge, rough=True):
            change = model.slope - lasso.gradient
            gap = rest.penalty.gap(rest.coef, rest.gradient + change, hessian.point.value)
            if gap + model.coef @ change / 2 <= goal:
                return hessian.uncentred(model.coef, lasso.coef)
            gaps.append(gap)
            if _has_stalled(gaps):
                break
        return None

    def _record(self, n_products: int) -> None:
        self._expected_products = (self._expected_products + n_products) / 2

    def _largest(self, variables: VariableSet) -> np.ndarray:
        """The largest magnitude in each variable's column. Each column is read once in a solve."""
        design = variables.design
        if self._column_sizes is None:
            self._column_sizes = np.full(design.n_features + 1, -1.0)
        unknown = np.flatnonzero(self._column_sizes[variables.features] < 0)
        features, firsts = np.unique(variables.features[unknown], return_index=True)
        which, weights = variables.which[unknown[firsts]], self._problem.loss.sample_weight
        self._column_sizes[features] = variables.lines.weigh(which, weights, design.n_threads)[2]
        return self._column_sizes[variables.features]

    def _products_before_blocks(self, variables: VariableSet) -> float:
        worth = np.ceil(block_cost(variables) / iteration_cost(variables))
        return 0 if self._needs_blocks and worth < np.inf else float(worth)

    def _block_shrink(
        self,
        variables: VariableSet,
        hessian: ImplicitHessian,
        ridge: np.ndarray,
        lasso: Penalty,
        rough: bool,
    ) -> Shrink:
        """The shrinkage step under the class blocks. A rough step is too short to repay shifts."""
        self._needs_blocks = True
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


def _has_stalled(gaps: list[float]) -> bool:
    """Whether the last products, as many as cost the rest of a step, have not halved the gap."""
    return len(gaps) > _OVERHEAD and not min(gaps) < min(gaps[:-_OVERHEAD]) / 2


def _forcing(rough: bool, n_products: int) -> float:
    return _FORCING if rough or n_products >= _OVERHEAD else _FORCING**2
