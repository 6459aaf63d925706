"""What newGLMNET adapts as it goes: the form and accuracy of its Hessian, and its caution."""

from typing import NamedTuple

import numpy as np

from .._design.costs import (
    ELEMENT,
    LARGEST_ARRAY,
    PYTHON_OVERHEAD,
    SPARSE_ENTRY,
    STEP_OVERHEAD,
    cholesky_cost,
    row_cost,
)
from .._design.variable_set import VariableSet
from .._problem.point import HIGHEST_CAUTION
from .hessian import GramMethod
from .line_search import Trial
from .sparse_gram import count_pairs
from .step import FORCING

# The caution after a first bad step, for each unit of that step's gain. More spares halvings in
# the line search, and shortens sound steps.
_FIRST_WARINESS = 0.02
# The fewest rows for each variable that a sampled Hessian draws. More cost time and save steps.
ROWS_PER_VARIABLE = 4


def pass_cost(variable_set: VariableSet) -> float:
    """Of a pass of descent over the columns. A strided entry is fetched as a sparse one is, both
    for the slope and for the move. Costs are those of ``_design/costs.pxd``."""
    entries = variable_set.entries()
    cost = 2 * SPARSE_ENTRY * entries if variable_set.strided else variable_set.lines.cost(entries)
    return cost + PYTHON_OVERHEAD


def pairs_cost(variable_set: VariableSet) -> float:
    """Of a Gram matrix from pairs of sparse entries, or infinity if it cannot be made so."""
    design, entries = variable_set.design, variable_set.entries()
    if not (design.sparse and variable_set.n_outputs == 1 and design.n_samples < 2**31):
        return np.inf
    return count_pairs(entries, design.n_samples) + ELEMENT * entries + PYTHON_OVERHEAD


class GramPlan(NamedTuple):
    """How to form the Hessian as a matrix. See ``GramHessian``."""

    n_rows: float
    by_leverage: bool
    float64: bool
    method: GramMethod


class NewtonPolicy:
    """Starts with every shortcut, and gives them up as steps go badly."""

    def __init__(self, sparse: bool) -> None:
        self._expected_passes = 5.0 if sparse else 30.0  # Of descent on the columns, in a step.
        self._oversampling, self._by_leverage = 1.0, False
        self._wariness, self._last_gain = 0.0, 0.0
        # Sparse entries with under this share of their column's mean curvature move to the
        # diagonal, and a dual point is corrected without the samples that hold this share of all of
        # it. The model need be no more exact than its solution is.
        self.thinning, self.float64 = FORCING, False

    def caution(self) -> float:
        """The extra curvature that the next step gives each sample. See ``BinaryLoss.cautious``."""
        return min(self._wariness * self._last_gain, HIGHEST_CAUTION)

    def gram_plan(
        self, variable_set: VariableSet, passes: float | None = None, *, checking: bool = False
    ) -> GramPlan | None:
        """A matrix if it costs less than descent on the columns, or else None.

        ``passes`` is how many descent would need, if not as many as in recent steps.
        A step that is ``checking`` takes all the rows of many classes. Only with two can its dual
        point follow the weights of a sample.
        """
        design = variable_set.design
        n_samples, n_outputs, size = design.n_samples, variable_set.n_outputs, len(variable_set)
        n_pairs = max(1, n_outputs * (n_outputs - 1) // 2)
        width = size if n_outputs == 1 else 1.5 * size / n_outputs
        # Rows are worth drawing until they cost as much as the step's other passes.
        n_rows = max(ROWS_PER_VARIABLE * size, variable_set.entries() / row_cost(width))
        n_rows *= self._oversampling
        cheap = n_pairs * n_samples * width**2 / 2 < STEP_OVERHEAD
        needs_all = design.sparse or (checking and n_outputs > 1)
        if cheap or needs_all or n_rows > 20 * n_pairs * n_samples:
            n_rows = np.inf

        costs: dict[GramMethod, float] = {
            "rows": min(n_rows, n_pairs * n_samples) * row_cost(width)
            + (n_pairs - 1) * (PYTHON_OVERHEAD + ELEMENT * n_samples),
            "entries": pairs_cost(variable_set),
        }
        if n_outputs > 1:
            costs["classes"] = n_samples * (2 * row_cost(size) + ELEMENT * size)
        method = min(costs, key=costs.__getitem__)
        passes = self._expected_passes if passes is None else passes
        gram_cost = costs[method] + ELEMENT * size**2 + cholesky_cost(size)
        if not (size**2 <= LARGEST_ARRAY and gram_cost < passes * pass_cost(variable_set)):
            return None
        if method == "classes":
            return GramPlan(np.inf, False, True, method)
        return GramPlan(n_rows, self._by_leverage, cheap or self.float64, method)

    def expect_passes(self, passes: float) -> None:
        """Have the next matrix compared with so many passes: the cost of some other method."""
        self._expected_passes = passes

    def record_passes(self, passes: float) -> None:
        """Note how many passes descent on the columns needed."""
        self._expected_passes = (self._expected_passes + passes) / 2

    def record_collinearity(self) -> None:
        """Note nearly collinear columns, which float32 cannot tell apart."""
        self.float64 = True

    def give_up_shortcuts(self) -> None:
        """Use exact float64 Hessians from now on."""
        self._oversampling, self.float64 = np.inf, True

    def record_step(self, trial: Trial, promised: float, visible: bool) -> None:
        """Compare a step's gain with the ``promised`` one, if that is ``visible`` above rounding.

        Sampled rows can miss curvature, and steps then overshoot. Thinned columns can invent some,
        and steps then fall short. A step also overshoots by overturning a confident sample, which
        the model cannot see: the next ones are then cautious.
        """
        self._last_gain, length = trial.gain, trial.length
        if not (visible or length < 1):
            return
        ratio = trial.gain / promised if promised else 0
        if length < 1:
            self._wariness = min(max(3 * self._wariness, _FIRST_WARINESS / length), 3)
            self._oversampling *= 4
        elif ratio < 0.9:  # The loss flattens along a sound step, so that its ratio is over 1.
            self._wariness = max(self._wariness / 2, _FIRST_WARINESS)
            self._oversampling *= 2
        else:
            self._wariness = self._wariness / 2 if self._wariness > 1e-3 else 0
            self._oversampling = max(self._oversampling / 2, 1)
            if ratio > 1.5:
                self.thinning /= 10
        self._by_leverage |= length < 1 or not 0.5 <= ratio <= 1.5
