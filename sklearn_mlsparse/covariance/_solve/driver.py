"""From screened pairs to the whole precision: split, solve each component, and put together."""

from dataclasses import replace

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
from .small import SMALL, solve_pairs, solve_small
from .split import Piece, Split, split

_BATCH_ENTRIES = 1 << 18  # Of S, in one task's worth of small components.
_BYTES_PER_BATCH_ENTRY = 400


def solve(
    problem: Problem,
    alpha: float,
    screened_pairs: ScreenedPairs,
    options: Options,
    start: Precision | None = None,
) -> Solution:
    """Solve on the user's scale. ``screened_pairs`` must hold every pair that the screen keeps."""
    parts = split(problem, alpha, screened_pairs, start, options.seed)
    results: list[tuple[np.ndarray, Solution]] = []
    spans = _plan(parts.sizes, options)
    unwatched = replace(options, callbacks=Callbacks())  # They follow the largest component.
    if worker_count(options.n_jobs) > 1:
        options = unwatched
    while spans:  # A second round takes the small components that a batch failed on.
        tasks = [
            (parts.piece(first, last), unwatched if first else options, alone)
            for first, last, alone in spans
        ]
        outcomes = list(run_tasks(_solve_piece, problem, tasks, options.n_jobs))
        results += [
            (task[0].variables, done[0]) for task, done in zip(tasks, outcomes, strict=True)
        ]
        spans = [
            (first + k, first + k + 1, True)
            for (first, _, _), (_, failed) in zip(spans, outcomes, strict=True)
            for k in failed
        ]
    singles = parts.order[parts.firsts[np.count_nonzero(parts.sizes > 1)] :]
    check = Check(0, 0, len(singles), 0)
    results.append((singles, Solution(Precision.identity(len(singles)), [check], True, 1)))
    return _assemble(parts, results)


def _plan(sizes: np.ndarray, options: Options) -> list[tuple[int, int, bool]]:
    """Spans of components that form one task, and whether the span is one component, alone."""
    n_triples, n_linked = int((sizes > 2).sum()), int((sizes > 1).sum())
    # The largest goes alone whatever its size, because history_ follows it.
    n_alone = max(int((sizes > SMALL).sum()), min(n_triples, 1))
    spans = [(k, k + 1, True) for k in range(n_alone)]
    if n_alone < n_triples:
        per_batch = max(min(_BATCH_ENTRIES, options.budget / _BYTES_PER_BATCH_ENTRY), 1)
        batches = np.cumsum(sizes[n_alone:n_triples] ** 2) // per_batch
        cuts = [n_alone, *(n_alone + 1 + np.flatnonzero(np.diff(batches))), n_triples]
        spans += [(cuts[k], cuts[k + 1], False) for k in range(len(cuts) - 1)]
    if n_triples < n_linked:
        spans.append((n_triples, n_linked, False))
    return spans


def _solve_piece(
    problem: Problem, piece: Piece, options: Options, alone: bool
) -> tuple[Solution, np.ndarray]:
    """The solution, and the components of a batch that need to be solved alone."""
    none_failed = np.empty(0, np.intp)
    if alone:
        return solve_component(piece.component(problem), options), none_failed
    if piece.sizes[0] == 2:
        return solve_pairs(piece.component(problem)), none_failed
    return solve_small(piece.component(problem, options.budget / 4), piece.sizes, options)


def _assemble(parts: Split, results: list[tuple[np.ndarray, Solution]]) -> Solution:
    """Join the pieces. Figures follow the first, with the others at their final values."""
    diagonal = np.zeros(len(parts.order))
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
    rest = rest._replace(logdet=rest.logdet - 2 * np.log(parts.scales).sum())
    checks = [
        Check(float(max(check[0], rest[0])), *np.add(check[1:], rest[1:]).tolist())
        for check in lead.checks
    ]

    history = dict(lead.history) or _one_row(lead)
    for count in ("n_free", "n_nonzero"):
        history[count] = history[count] + (precision.n_nonzero - lead.precision.n_nonzero)
    history["objective"] = history["objective"] + rest.objective
    return replace(
        lead,
        precision=precision.scaled(1 / parts.scales),
        checks=checks,
        converged=all(part.converged for part in solutions),
        n_iter=max(part.n_iter for part in solutions),
        history=history,
    )


def _one_row(solution: Solution) -> dict[str, np.ndarray]:
    """The history of a closed form."""
    history, count = History(), solution.precision.n_nonzero
    history.record(0, count, count, solution.checks[-1].objective, 0)
    return history.columns()
