"""From screened pairs to the whole precision: split, solve each component, and put together."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._runtime.tasks import run_tasks, worker_count
from .._linalg.precision import Precision
from .._problem.component import Check, Solution
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .choice import solve_component
from .small import ENTRY_BYTES, SmallSolver, largest_small, may_lead
from .split import Piece, split

# Entries in one task's worth of small components. More would save Python calls, but take memory,
# and leave workers with uneven shares.
_BATCH_ENTRIES = 1 << 17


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
    spans = _plan(parts.sizes, alpha, options)
    unwatched = replace(options, callbacks=Callbacks())
    if worker_count(options.n_jobs) > 1:
        options = unwatched
    results: list[tuple[np.ndarray, Solution]] = []
    while spans:  # A second round takes the small components that a batch failed on.
        tasks = [
            (parts.piece(first, last), unwatched if first else options, alone, not first)
            for first, last, alone in spans
        ]
        outcomes = list(run_tasks(_solve_piece, problem, tasks, options.n_jobs, max_threads=1))
        for (piece, _, _, leads), (solution, _) in zip(tasks, outcomes, strict=True):
            results.insert(0 if leads else len(results), (piece.variables, solution))
        spans = [
            (first + k, first + k + 1, True)
            for (first, _, _), (_, failed) in zip(spans, outcomes, strict=True)
            for k in failed
        ]
    singles = parts.order[parts.firsts[np.count_nonzero(parts.sizes > 1)] :]
    identity = Solution(Precision.identity(len(singles)), [Check(0, 0, len(singles), 0)], True, 1)
    return assemble(problem.size, [*results, (singles, unscaled(identity, parts.scales[singles]))])


def _plan(sizes: np.ndarray, alpha: float, options: Options) -> list[tuple[int, int, bool]]:
    """Spans of components that form one task, and whether the span is one component, alone."""
    n_linked, n_alone = int((sizes > 1).sum()), int((sizes > largest_small(options)).sum())
    if sizes[0] > 2 and not may_lead(alpha, options):
        n_alone = max(n_alone, 1)
    n_alone = min(n_alone, n_linked)
    small = sizes[n_alone:n_linked]
    per_batch = max(min(_BATCH_ENTRIES, options.budget / 2 / ENTRY_BYTES), 1)
    batches = np.cumsum(small * (small + 1) // 2) // per_batch
    cuts = [*(n_alone + np.flatnonzero(np.diff(batches, prepend=-1))), n_linked]
    return [(k, k + 1, True) for k in range(n_alone)] + [(*span, False) for span in pairwise(cuts)]


def _solve_piece(
    problem: Problem, piece: Piece, options: Options, alone: bool, leads: bool
) -> tuple[Solution, np.ndarray]:
    """The solution, and the components of a batch that need to be solved alone."""
    if not alone:
        return SmallSolver.for_components(problem, piece, options).solve([piece.alpha], leads)[0]
    solution = solve_component(piece.component(problem), options)
    return unscaled(solution, piece.scales), np.empty(0, np.intp)


def unscaled(solution: Solution, scales: np.ndarray) -> Solution:
    """From a component's scale to the problem's units."""
    shift = 2 * float(np.log(scales).sum())
    history = solution.history and {
        **solution.history,
        "objective": solution.history["objective"] + shift,
    }
    checks = [check._replace(logdet=check.logdet - shift) for check in solution.checks]
    precision = solution.precision.scaled(1 / scales)
    return replace(solution, precision=precision, checks=checks, history=history)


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
