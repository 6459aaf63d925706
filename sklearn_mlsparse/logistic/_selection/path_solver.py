"""Warm-started fits of one problem along a list of penalties."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._reporting.progress import Progress
from .._inputs.training_data import TrainingData
from .._problem.iterate import Problem
from .._solve.driver import Solver


class Solution(NamedTuple):
    """The model at one penalty."""

    coef: sp.csr_array  # By output and feature, with the intercepts last.
    status: str
    optimality: float
    n_iter: int


def follow_path(
    data: TrainingData, problem: Problem, Cs: np.ndarray, start: sp.csr_array | None = None
) -> Iterator[Solution]:
    """Fit each of the increasing ``Cs``, starting on the line through the last two models."""
    solver = Solver(problem, data.options)
    guess = None if start is None else _entries(start)
    earlier = None
    for at, C in enumerate(Cs):
        solver.solve(data.strength(C), Progress(), guess)
        labels = solver.iterate.support
        values = solver.iterate.coef.ravel()[labels]
        shape = problem.null_gradient.shape
        coef = sp.csr_array((values, np.divmod(labels, shape[1])), shape=shape)
        yield Solution(coef, solver.finest.status, solver.finest.optimality, solver.n_iter)

        guess = None
        if earlier is not None and at + 1 < len(Cs):
            ratio = np.log(Cs[at + 1] / C) / np.log(C / Cs[at - 1])
            if ratio < 10:
                before = earlier[np.divmod(labels, shape[1])] if len(labels) else values
                ahead = values + ratio * (values - before)
                crossed = (ahead * values < 0) & (problem.l1[labels % shape[1]] > 0)
                guess = labels, np.where(crossed, 0, ahead)
        earlier = coef


def _entries(coef: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    entries = coef.tocoo()
    return entries.row.astype(np.int64) * coef.shape[1] + entries.col, entries.data


def worst_of(fits: Sequence[Solution]) -> tuple[Solution, int]:
    """The fit that is furthest from converged, and how many did not converge."""
    failed = [fit for fit in fits if fit.status != "converged"]
    return max(failed or fits, key=lambda fit: fit.optimality), len(failed)
