"""Warm-started fits of one problem along a list of penalties."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from ..._reporting.progress import Progress
from .._compiled.run import step_ratios
from .._problem.iterate import Problem
from .._solve.driver import Solver
from .._solve.options import Options
from .._solve.runs import RunSolver
from .._solve.solution import Solution, entries_of
from .._solve.stopping import references


def follow_path(
    problem: Problem,
    options: Options,
    strengths: Sequence[float] | np.ndarray,
    start: sp.csr_array | None = None,
    max_features: int | None = None,
) -> Iterator[Solution]:
    """Fit each of the falling ``strengths``, from the model ``start`` if there is one.

    Penalties are solved in runs where the compiled loop can, and one at a time where it cannot.
    The path ends after the first model that uses more than ``max_features`` features.
    """
    strengths = np.array(strengths, dtype=np.float64)
    if not len(strengths):
        return
    solver, runs = Solver(problem, options), None
    solver.iterate.set_strength(strengths[0])
    if start is not None:
        solver.iterate.jump(*entries_of(start))
    if RunSolver.suits(problem, options):
        runs, scales = RunSolver(problem, options), references(problem, strengths)
        runs.go_on_from(solver.iterate)

    done, recent = 0, list[Solution]()
    while done < len(strengths):
        fits = []
        if runs is not None and strengths[done] > 0 and scales[done] > 0:
            fits = runs.solve(strengths[done:], scales[done:], max_features)
        if not fits:
            guess = _extrapolate(problem, recent, strengths[: done + 1])
            solver.solve(strengths[done], Progress(), guess)
            fits = [solver.solution()]
            if runs is not None:
                runs.go_on_from(solver.iterate)
        yield from fits
        if max_features is not None and fits[-1].n_features > max_features:
            return
        done, recent = done + len(fits), [*recent, *fits][-2:]


def _extrapolate(
    problem: Problem, recent: list[Solution], strengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A guess at the last of ``strengths``: on the line through the two models before it, in the
    logarithm of the strength. Coefficients that would cross zero are held there."""
    if not recent:
        return None
    labels, values = recent[-1].labels, recent[-1].values
    if len(recent) == 2:
        ahead = values + step_ratios(strengths[-3:])[0] * (values - recent[0].at(labels))
        values = problem.penalty_on(labels).clip_to_face(ahead, values)
    return labels, values
