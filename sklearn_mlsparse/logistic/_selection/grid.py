"""The grid of penalties."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ..._estimators.parameters import check_number
from ..._reporting.progress import Progress
from .._design.matrix import Design
from .._inputs.training_data import TrainingData
from .._problem.iterate import Problem
from .._solve.driver import Solver

_SPAN = 1e3  # The least ratio of an automatic grid's ends.
_RIDGE_STAND_IN = 1e-3  # No C empties a ridge model. Its grid starts where this l1_ratio's does.


def is_automatic(Cs: Any) -> bool:
    """Whether ``Cs`` asks for a grid made from the data."""
    return isinstance(Cs, Integral)


def make_grid(
    Cs: Any, data: TrainingData, design: Design, l1_ratios: Sequence[float]
) -> np.ndarray:
    """The user's values, in their order, or an increasing grid from the empty model."""
    if not is_automatic(Cs):
        data.check_entries()
        return _check_grid(Cs)
    check_number("Cs", Cs, 1, integer=True)
    pulls = _pulls(data, design)
    if not len(pulls):
        return np.geomspace(1, _SPAN, Cs)
    start = (1 - 1e-9) / pulls.max()
    # Features in small units enter late. The samples bound how many of them can matter.
    n_samples = data.sample_weight.sum() * data.unit
    late = np.sort(pulls)[::-1][int(0.75 * min(len(pulls), n_samples))]
    stop = np.clip(10 / late, start * _SPAN, start * _SPAN**3)
    shares = np.maximum(l1_ratios, _RIDGE_STAND_IN)
    return np.geomspace(start * shares.min(), stop * shares.max(), Cs)


def _check_grid(Cs: Any) -> np.ndarray:
    try:
        grid = np.array(Cs, dtype=np.float64)
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not len(grid) or not (grid > 0).all():
        raise ValueError(
            f"Cs must be the length of a grid, or a list of positive numbers; got {Cs!r}."
        )
    return grid


def _pulls(data: TrainingData, design: Design) -> np.ndarray:
    """For each penalised feature that the empty model pulls on, 1 over the C that frees it."""
    problem = data.problem(1.0, design)
    penalised = (problem.penalty.l1 > 0) & (problem.penalty.l1 < np.inf)
    gradient = problem.null_gradient
    if (problem.penalty.l1[:-1] == 0).any():
        free = Problem(design, problem.loss, problem.penalty.unpenalised_only())
        options = data.options._replace(method="newglmnet", acceleration="multilevel")
        solver = Solver(free, options._replace(tol=1e-12, max_iter=100))
        solver.solve(1.0, Progress())
        gradient = solver.iterate.gradient()
    pulls = np.abs(gradient[:, penalised]).max(axis=0) / problem.penalty.l1[penalised] * data.unit
    return pulls[pulls > 1e-200]
