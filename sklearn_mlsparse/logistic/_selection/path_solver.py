"""Warm-started fits of one problem along a list of penalties."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from ..._reporting.progress import Progress
from .._problem.iterate import Problem
from .._solve.driver import Solver
from .._solve.options import Options
from .._solve.solution import Solution, entries_of

__all__ = ["Solution", "follow_path", "worst_of"]


def follow_path(
    problem: Problem,
    options: Options,
    strengths: Sequence[float] | np.ndarray,
    start: sp.csr_array | None = None,
    max_features: int | None = None,
) -> Iterator[Solution]:
    """Fit each of the falling ``strengths``, starting on the line through the last two models.

    ``start`` is a model to begin from. The path ends after the first model that uses more than
    ``max_features`` features.
    """
    solver, strengths = Solver(problem, options), np.asarray(strengths)
    guess = None if start is None else entries_of(start)
    earlier = None
    for at, strength in enumerate(strengths):
        solver.solve(strength, Progress(), guess)
        fit = solver.solution()
        yield fit
        if max_features is not None and fit.n_features > max_features:
            return

        guess, labels, values = None, fit.labels, fit.values
        if earlier is not None and at + 1 < len(strengths):
            ratio = np.log(strength / strengths[at + 1]) / np.log(strengths[at - 1] / strength)
            if ratio < 10:
                ahead = values + ratio * (values - earlier.at(labels))
                guess = labels, problem.penalty_on(labels).clip_to_face(ahead, values)
        earlier = fit


def worst_of(fits: Sequence[Solution]) -> tuple[Solution, int]:
    """The fit that is furthest from converged, and how many did not converge."""
    failed = [fit for fit in fits if fit.status != "converged"]
    return max(failed or fits, key=lambda fit: fit.optimality), len(failed)
