"""The screen: one pass over ``S`` that keeps the pairs with ``|S_ij| > alpha * weight_ij``.

It may also keep a pair that is within rounding of its threshold. That can only join two
components, which leaves the solution as it is.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ..._reporting.progress import progress
from ..._runtime.memory import format_bytes
from ..._runtime.tasks import run_tasks, worker_count
from .._linalg.indexing import CHUNK_ENTRIES
from .._problem.budget import PAIR_BYTES, SPLIT_BYTES, VARIABLE_BYTES, dense_bytes
from .._problem.options import Options
from .._problem.penalty_weights import weighted
from .._problem.problem import Problem
from .._problem.screened_pairs import LARGEST_ROOT, ScreenedPairs
from .._problem.sources import DenseSource, Source, submatrix
from .panels import PanelScreen
from .tiles import exceeding

_FLOAT64_MARGIN = 1e-12
_PANEL_BYTES = 80e6
_PILOT_HITS = 2000  # A sample is sized to hold this many of the pairs that it is to count.


def pair_limit(problem: Problem, options: Options) -> int:
    """The most screened pairs that the memory budget allows."""
    spare = options.budget - VARIABLE_BYTES * problem.size
    limit = spare / PAIR_BYTES
    if options.solver != "bcd":
        dense = dense_bytes(problem.size, problem.penalty_weights is not None)
        limit = max(limit, (spare - dense) / SPLIT_BYTES)
    return int(limit)


class StrengthSample:
    """The strongest of a random sample of pairs, sized to judge counts near ``n_pairs``."""

    def __init__(self, problem: Problem, n_pairs: float, alpha: float = np.inf) -> None:
        size, deviations = problem.size, np.sqrt(problem.variances)
        wanted = _PILOT_HITS * size * size / 2 / max(n_pairs, 1)
        height = int(min(size, max(np.sqrt(wanted), 512), 2048))
        width = int(min(size, max(wanted / height, 512)))
        rng = np.random.default_rng(0)
        rows = np.sort(rng.choice(size, height, replace=False))
        columns = np.sort(rng.choice(size, width, replace=False))
        self.share = 2 * height * width / size**2  # The expected copies of each pair.
        kept = int(n_pairs * self.share) + 1
        strongest, self.n_above = np.zeros(1), 0.0
        for part in np.array_split(columns, 1 + 4 * height * width // CHUNK_ENTRIES):
            tile = np.abs(submatrix(problem.source, rows, part)) * deviations[rows, None]
            tile = (tile * deviations[part])[rows[:, None] != part]
            self.n_above += np.count_nonzero(tile > alpha) / self.share
            strongest = np.concatenate([strongest, tile[tile > strongest.min()]])
            if len(strongest) > kept:
                strongest = np.partition(strongest, -kept)[-kept:]
        self._strongest = np.sort(strongest)[::-1]

    def alpha_for(self, n_pairs: float) -> float:
        """The alpha at which about ``n_pairs`` pairs pass the screen."""
        return float(self._strongest[min(int(n_pairs * self.share), len(self._strongest) - 1)])


def screen(problem: Problem, alpha: float, options: Options) -> ScreenedPairs:
    """The pairs that can be edges. A MemoryError, early, if there are too many of them."""
    size, limit = problem.size, pair_limit(problem, options)
    if size * (size - 1) // 2 > limit:
        sample = StrengthSample(problem, limit, alpha)
        if sample.n_above > 1.5 * limit:
            _refuse(problem, alpha, options, sample.n_above, sample.alpha_for(limit / 2))

    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        roots = np.fmin(np.sqrt(alpha / problem.variances), LARGEST_ROOT)
    job = _Job.plan(problem.source, roots, limit, options)
    strips = [(top,) for top in range(0, size, job.height)]
    found, count, done = [], 0, 0
    with progress(options.verbose, "Screen", size * (size + 1) // 2, "pair") as bar:
        for (top,), screened_pairs in zip(
            strips, run_tasks(_screen_strip, job, strips, options.n_jobs), strict=True
        ):
            found.append(screened_pairs)
            count += len(screened_pairs.rows)
            height = min(job.height, size - top)
            pairs = height * (size - top) - height * (height - 1) // 2
            done += pairs
            bar.advance(pairs)
            if count > limit:
                expected = max(count * size * (size + 1) / 2 / done, sample.n_above)
                seen = np.quantile(_join(found).strengths(problem), 1 - limit / 2 / expected)
                _refuse(problem, alpha, options, expected, max(seen, sample.alpha_for(limit / 2)))
    return _apply_weights(problem, _join(found), roots)


def _refuse(
    problem: Problem, alpha: float, options: Options, n_pairs: float, suggestion: float
) -> NoReturn:
    needed = VARIABLE_BYTES * problem.size + PAIR_BYTES * n_pairs
    suggestion *= 1.001  # Many pairs can tie at it, and the screen keeps those within rounding.
    solver = " with solver='auto'" if options.solver == "dense" else ""
    digit = 10 ** (np.floor(np.log10(max(suggestion, alpha, 1e-300))) - 2)
    raise MemoryError(
        f"At alpha={alpha:g} about {n_pairs:.3g} pairs of features can be edges, which needs about "
        f"{format_bytes(needed)}, and max_memory allows {format_bytes(options.budget)}. Use "
        f"alpha={np.ceil(suggestion / digit) * digit:.3g} or more{solver}, or raise max_memory."
    )


@dataclass(frozen=True)
class _Job:
    """What every strip of the screen needs."""

    source: Source
    roots: np.ndarray
    panels: PanelScreen | None
    height: int
    limit: int

    @classmethod
    def plan(cls, source: Source, roots: np.ndarray, limit: int, options: Options) -> "_Job":
        if isinstance(source, DenseSource):
            panels = PanelScreen(source, roots)
            height = min(_PANEL_BYTES, options.budget / 8) / (6 * source.n_samples)
            height = max(height, min(2048, options.budget / 8 / (6 * source.n_samples)))
        else:
            panels, height = None, min(2048, np.sqrt(options.budget / 100))
        workers = worker_count(options.n_jobs)
        if workers > 1:
            height = min(height, max(source.size / (4 * workers), 256))
        return cls(source, roots, panels, max(int(height), 16), limit)


def _screen_strip(job: _Job, top: int) -> ScreenedPairs:
    """Screen ``job.height`` variables against themselves and all later ones."""
    everything = np.arange(job.source.size)
    own = everything[top : top + job.height]
    left = job.panels.panel(own) if job.panels else None
    found, room = [], job.limit
    for first in range(top, job.source.size, job.height):
        others = own if first == top else everything[first : first + job.height]
        if job.panels and left:
            right = left if first == top else job.panels.panel(others)
            rows, columns, values = job.panels.pairs(left, right, room)
            screened_pairs = ScreenedPairs(rows + top, columns + first, values, job.panels.margin)
        else:
            tile = submatrix(job.source, own, others)
            rows, columns = exceeding(tile, job.roots[own], job.roots[others], _FLOAT64_MARGIN)
            if first == top:
                rows, columns = rows[rows < columns], columns[rows < columns]
            screened_pairs = ScreenedPairs(
                rows + top, columns + first, tile[rows, columns], _FLOAT64_MARGIN
            )
        found.append(screened_pairs)
        room -= len(rows)
        if room < 0:
            break
    return _join(found)


def _join(parts: list[ScreenedPairs]) -> ScreenedPairs:
    if len(parts) == 1:
        return parts[0]
    rows, columns, values, margins = zip(*parts, strict=True)
    return ScreenedPairs(np.hstack(rows), np.hstack(columns), np.hstack(values), max(margins))


def _apply_weights(
    problem: Problem, screened_pairs: ScreenedPairs, roots: np.ndarray
) -> ScreenedPairs:
    """Judge each pair that has a weight of its own by that weight, and drop constant variables."""
    if problem.penalty_weights is not None:
        rows, columns, penalty_weights = problem.penalty_weights.listed()
        cheap = (rows < columns) & (penalty_weights < 1)
        rows, columns = rows[cheap].astype(np.int32), columns[cheap].astype(np.int32)
        listed = ScreenedPairs(
            rows, columns, problem.source.entries(rows, columns), screened_pairs.margin
        )
        screened_pairs = _join(
            [
                screened_pairs.take(
                    problem.penalty_weights.at(screened_pairs.rows, screened_pairs.columns) >= 1
                ),
                listed,
            ]
        )
        penalties = weighted(
            roots[screened_pairs.rows] * roots[screened_pairs.columns],
            problem.penalty_weights.at(screened_pairs.rows, screened_pairs.columns),
        )
        screened_pairs = screened_pairs.take(
            np.abs(screened_pairs.values) + screened_pairs.margin > penalties
        )
    if not problem.variances.all():
        varying = problem.variances > 0
        screened_pairs = screened_pairs.take(
            varying[screened_pairs.rows] & varying[screened_pairs.columns]
        )
    return screened_pairs
