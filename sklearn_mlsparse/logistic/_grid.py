"""The grid of penalties, and the warm-started fits along it."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._progress import Progress
from .._validation import check_number
from ._design import Design
from ._driver import Solver
from ._iterate import Problem
from ._task import Task

_SPAN = 1e3  # The least ratio of an automatic grid's ends.
_RIDGE_STAND_IN = 1e-3  # No C empties a ridge model. Its grid starts where this l1_ratio's does.


class Fit(NamedTuple):
    """The model at one penalty."""

    weights: sp.csr_array  # By output and feature, with the intercepts last.
    status: str
    optimality: float
    n_iter: int


def is_automatic(Cs: Any) -> bool:
    """Whether ``Cs`` asks for a grid made from the data."""
    return isinstance(Cs, Integral)


def make_grid(Cs: Any, task: Task, design: Design, l1_ratios: Sequence[float]) -> np.ndarray:
    """The user's values, in their order, or an increasing grid from the empty model."""
    if not is_automatic(Cs):
        task.check_entries()
        return _check_grid(Cs)
    check_number("Cs", Cs, 1, integer=True)
    pulls = _pulls(task, design)
    if not len(pulls):
        return np.geomspace(1, _SPAN, Cs)
    start = (1 - 1e-9) / pulls.max()
    # Features in small units enter late. The samples bound how many of them can matter.
    n_samples = task.mass.sum() * task.unit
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


def _pulls(task: Task, design: Design) -> np.ndarray:
    """For each penalised feature that the empty model pulls on, 1 over the C that frees it."""
    problem = task.problem(1.0, design)
    penalised = (problem.l1 > 0) & (problem.l1 < np.inf)
    gradient = problem.null_gradient
    if (problem.l1[:-1] == 0).any():
        free = Problem(design, problem.loss, np.where(problem.l1 > 0, np.inf, 0), problem.l2)
        settings = task.settings._replace(method="newglmnet", acceleration="multilevel")
        solver = Solver(free, settings._replace(tol=1e-12, max_iter=100))
        solver.solve(1.0, Progress())
        gradient = solver.iterate.gradient()
    pulls = np.abs(gradient[:, penalised]).max(axis=0) / problem.l1[penalised] * task.unit
    return pulls[pulls > 1e-200]


def follow_path(
    task: Task, problem: Problem, Cs: np.ndarray, start: sp.csr_array | None = None
) -> Iterator[Fit]:
    """Fit each of the increasing ``Cs``, starting on the line through the last two models."""
    solver = Solver(problem, task.settings)
    guess = None if start is None else _entries(start)
    earlier = None
    for at, C in enumerate(Cs):
        solver.solve(task.strength(C), Progress(), guess)
        labels = solver.iterate.support
        values = solver.iterate.weights.ravel()[labels]
        shape = problem.null_gradient.shape
        weights = sp.csr_array((values, np.divmod(labels, shape[1])), shape=shape)
        yield Fit(weights, solver.finest.status, solver.finest.optimality, solver.n_iter)

        guess = None
        if earlier is not None and at + 1 < len(Cs):
            ratio = np.log(Cs[at + 1] / C) / np.log(C / Cs[at - 1])
            if ratio < 10:
                before = earlier[np.divmod(labels, shape[1])] if len(labels) else values
                ahead = values + ratio * (values - before)
                crossed = (ahead * values < 0) & (problem.l1[labels % shape[1]] > 0)
                guess = labels, np.where(crossed, 0, ahead)
        earlier = weights


def _entries(weights: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    entries = weights.tocoo()
    return entries.row.astype(np.int64) * weights.shape[1] + entries.col, entries.data


def worst_of(fits: Sequence[Fit]) -> tuple[Fit, int]:
    """The fit that is furthest from converged, and how many did not converge."""
    failed = [fit for fit in fits if fit.status != "converged"]
    return max(failed or fits, key=lambda fit: fit.optimality), len(failed)
