"""From screened pairs to the whole precision: split, solve each component, and put together."""

from dataclasses import replace

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._runtime.tasks import run_tasks, task_threads, worker_count
from .._linalg.precision import Precision
from .._problem.component import Check, Solution
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .choice import solve_component
from .small import ENTRY_BYTES, SmallSolver, largest_small, may_lead
from .split import Piece, split


def solve(
    problem: Problem,
    alpha: float,
    screened_pairs: ScreenedPairs,
    options: Options,
    start: Precision | None = None,
) -> Solution:
    """Solve in the problem's units. ``screened_pairs`` must hold every pair that the screen keeps.

    History, progress and callbacks follow the largest component.
    """
    parts = split(problem, alpha, screened_pairs, start, options.seed)
    sizes, limit = parts.sizes, largest_small(options)
    n_linked = int(np.count_nonzero(sizes > 1))
    n_large = int(np.count_nonzero(sizes[:n_linked] > limit))
    n_large = max(n_large, int(sizes[0] > 2 and not may_lead(alpha, options)))
    unwatched = replace(options, callbacks=Callbacks())
    if worker_count(options.n_jobs) > 1:
        options = unwatched

    # Neighbouring small components share a call, though their S then has entries to spare.
    spans = parts.spans(n_large, n_linked, max(limit * 3 // 4, 1))
    tasks: list[tuple] = [(parts.piece(*span), options, span[0] == 0) for span in spans]
    n_jobs = None if task_threads(None) > 1 else 1  # They are too brief to send to a worker.
    room = int(options.budget / ENTRY_BYTES / max(limit, 1) ** 2)
    solved = dict(zip(spans, run_tasks(_solve_small, problem, tasks, n_jobs, room), strict=True))

    failed = [k for span in spans if not solved[span] for k in range(*span)]
    spans = [(k, k + 1) for k in [*range(n_large), *failed]]
    tasks = [(parts.piece(*span), unwatched if span[0] else options) for span in spans]
    outcomes = run_tasks(_solve_alone, problem, tasks, options.n_jobs, max_threads=1)
    solved.update(zip(spans, outcomes, strict=True))

    solved[n_linked, len(sizes)] = unconnected(parts.scales[parts.firsts[n_linked] :])
    results = [
        (parts.variables[parts.firsts[first] : parts.firsts[last]], solution)
        for first, last in sorted(solved)
        if (solution := solved[first, last])
    ]
    return assemble(problem.size, results)


def _solve_small(problem: Problem, piece: Piece, options: Options, leads: bool) -> Solution | None:
    solver = SmallSolver(problem, options, piece.start, piece.variables)
    return solver.solve([piece.alpha], watched=leads)[0]


def _solve_alone(problem: Problem, piece: Piece, options: Options) -> Solution:
    return solve_component(piece.component(problem), options).unscaled(piece.scales)


def unconnected(scales: np.ndarray) -> Solution:
    """The closed form for variables without edges."""
    size = len(scales)
    return Solution(Precision.identity(size), [Check(0, 0, size, 0)], True, 1).unscaled(scales)


def assemble(size: int, results: list[tuple[np.ndarray, Solution]]) -> Solution:
    """Join the pieces. Figures follow the first, with the others at their final values."""
    diagonal = np.zeros(size)
    for variables, solution in results:
        diagonal[variables] += solution.precision.diagonal
    precision = Precision(
        np.concatenate([names[part.precision.rows] for names, part in results], dtype=np.int32),
        np.concatenate([names[part.precision.columns] for names, part in results], dtype=np.int32),
        np.concatenate([part.precision.values for _, part in results]),
        diagonal,
    )
    solutions = [solution for _, solution in results]
    lead = solutions[0]
    others = np.array([Check(0, 0, 0, 0), *(part.checks[-1] for part in solutions[1:])])
    rest = Check(others[:, 0].max(), *others[:, 1:].sum(axis=0))
    checks = [
        Check(float(max(check[0], rest[0])), *np.add(check[1:], rest[1:]).tolist())
        for check in lead.checks
    ]

    history = dict(lead.history) or _one_row(lead)
    for count in ("n_free", "n_nonzero"):
        history[count] = history[count] + (precision.n_nonzero - lead.precision.n_nonzero)
    history["objective"] = history["objective"] + rest.objective
    converged = all(part.converged for part in solutions)
    n_iter = max(part.n_iter for part in solutions)
    return Solution(precision, checks, converged, n_iter, history, solver=lead.solver)


def _one_row(solution: Solution) -> dict[str, np.ndarray]:
    """The history of a closed form."""
    history, count = History(), solution.precision.n_nonzero
    history.record(0, count, count, solution.checks[-1].objective, 0)
    return history.columns()
