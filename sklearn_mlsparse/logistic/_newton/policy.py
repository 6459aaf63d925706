"""What newGLMNET adapts as it goes: the form and accuracy of its Hessian, and its damping."""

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
from .._problem.point import HIGHEST_DAMPING
from .hessian import GramPlan
from .line_search import Trial
from .sparse_gram import count_pairs
from .step import FORCING, STEP_PASSES

# The damping after a first bad step, for each unit of that step's gain. More spares halvings in
# the line search, and shortens sound steps.
_FIRST_DAMPING = 0.02
# The fewest rows for each variable that a sampled Hessian draws. More cost time and save steps.
ROWS_PER_VARIABLE = 4


def pass_cost(variable_set: VariableSet) -> float:
    """Of a pass of descent over the columns. A strided entry is fetched as a sparse one is, both
    for the slope and for the move. Costs are those of ``_design/costs.pxd``."""
    entries = variable_set.entries()
    cost = 2 * SPARSE_ENTRY * entries if variable_set.strided else variable_set.lines.cost(entries)
    return cost + PYTHON_OVERHEAD


def pairs_cost(variable_set: VariableSet) -> float:
    """Of the Hessian from pairs of sparse entries, or infinity if it cannot be made so."""
    design, entries = variable_set.design, variable_set.entries()
    if not (design.sparse and design.n_samples < 2**31 and variable_set.n_outputs == 1):
        return np.inf
    sums = count_pairs(entries, design.n_samples) + len(variable_set) ** 2
    return sums + PYTHON_OVERHEAD + 2 * ELEMENT * entries


class NewtonPolicy:
    """Starts with every shortcut, and gives them up as steps go badly."""

    def __init__(self, sparse: bool, n_outputs: int) -> None:
        # What a step takes of descent on the columns, and of PCD-CG.
        self.expected_passes = 5.0 if sparse else 30.0
        self.expected_products = float(STEP_PASSES) if sparse or n_outputs > 1 else 30.0
        self._oversampling, self._by_leverage = 1.0, False
        self._damping_rate, self._last_gain = 0.0, 0.0
        # Sparse entries with under this share of their column's mean curvature move to the
        # diagonal. The model need be no more exact than its solution is.
        self.thinning, self.float64 = FORCING, False

    def damping(self) -> float:
        """The extra curvature that the next step gives each sample. See ``BinaryLoss.damped``."""
        return min(self._damping_rate * self._last_gain, HIGHEST_DAMPING)

    def gram_plan(self, variable_set: VariableSet, cost: float, checking: bool) -> GramPlan | None:
        """A matrix, if it takes less than the ``cost`` of another method, or else None.

        A step that is ``checking`` takes all the rows of many classes. Only with two can its dual
        point follow the weights of a sample.
        """
        design = variable_set.design
        n_samples, n_outputs, size = design.n_samples, variable_set.n_outputs, len(variable_set)
        solve_cost = ELEMENT * size**2 + cholesky_cost(size)
        if not (size**2 <= LARGEST_ARRAY and solve_cost < cost):
            return None
        n_pairs = max(1, n_outputs * (n_outputs - 1) // 2)  # Of classes. Each has a Gram matrix.
        width = size if n_outputs == 1 else 1.5 * size / n_outputs
        # Rows are worth drawing until they cost as much as the step's other passes.
        n_rows = max(ROWS_PER_VARIABLE * size, variable_set.entries() / row_cost(width))
        n_rows *= self._oversampling
        cheap = n_pairs * n_samples * width**2 / 2 < STEP_OVERHEAD
        needs_all = design.sparse or (checking and n_outputs > 1)
        if cheap or needs_all or n_rows > 20 * n_pairs * n_samples:
            n_rows = np.inf
        by_rows = min(n_rows, n_pairs * n_samples) * row_cost(width)
        by_rows += (n_pairs - 1) * (PYTHON_OVERHEAD + ELEMENT * n_samples)
        by_pairs = pairs_cost(variable_set)
        if not min(by_rows, by_pairs) + solve_cost < cost:
            return None
        # Sums over pairs are float64 in any case.
        float64 = cheap or self.float64 or by_pairs < by_rows
        return GramPlan(n_rows, self._by_leverage, float64, by_pairs < by_rows)

    def record_products(self, count: int, settled: bool) -> None:
        """Note how many products PCD-CG needed. Steps that it could not finish add up, so that a
        matrix takes over once they have together cost as much as one would."""
        total = self.expected_products + count
        self.expected_products = total / 2 if settled else total

    def record_passes(self, passes: float) -> None:
        """Note how many passes descent on the columns needed."""
        self.expected_passes = (self.expected_passes + passes) / 2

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
        the model cannot see: the next ones are then damped.
        """
        self._last_gain, length = trial.gain, trial.length
        if not (visible or length < 1):
            return
        ratio = trial.gain / promised if promised else 0
        if length < 1:
            self._damping_rate = min(max(3 * self._damping_rate, _FIRST_DAMPING / length), 3)
            self._oversampling *= 4
        elif ratio < 0.9:  # The loss flattens along a sound step, so that its ratio is over 1.
            self._damping_rate = max(self._damping_rate / 2, _FIRST_DAMPING)
            self._oversampling *= 2
        else:
            self._damping_rate = self._damping_rate / 2 if self._damping_rate > 1e-3 else 0
            self._oversampling = max(self._oversampling / 2, 1)
            if ratio > 1.5:
                self.thinning /= 10
        self._by_leverage |= length < 1 or not 0.5 <= ratio <= 1.5
