"""Warm-started fits of one problem along a list of penalties."""

from collections.abc import Iterator

import numpy as np

from ..._reporting.progress import Progress
from .._compiled.run import step_ratios
from .._inputs.formulation import Formulation
from .._problem.iterate import Problem
from .._solve.runs import RunSolver
from .._solve.solution import Solution
from .._solve.stopping import references


def follow_path(
    formulation: Formulation,
    strengths: np.ndarray,
    first: tuple[np.ndarray, np.ndarray] | None,
    max_features: int | None,
) -> Iterator[Solution]:
    """Fit each of the falling ``strengths``, from the ``first`` labels and values if given.

    Penalties are solved in runs where the compiled loop can, and one at a time where it cannot.
    The path ends after the first model that uses more than ``max_features`` features.
    """
    solver, runs = formulation.solver(), None
    problem, options = solver.problem, solver.options
    solver.iterate.set_strength(strengths[0])
    if formulation.groups is None and RunSolver.suits(problem, options):
        if first is not None:
            solver.iterate.jump(*first)
        runs, scales = RunSolver(problem, options), references(problem, strengths)
        runs.go_on_from(solver.iterate)

    done, recent = 0, list[Solution]()
    while done < len(strengths):
        fits = []
        if runs is not None and strengths[done] > 0 and scales[done] > 0:
            fits = runs.solve(strengths[done:], scales[done:], max_features)
        if not fits:
            guess = _extrapolate(problem, recent, strengths[: done + 1]) or first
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
