"""The screen: one pass over ``S`` that keeps the pairs with ``|S_ij| > alpha * weight_ij``.

It may also keep a pair that is within rounding of its threshold. That can only join two
components, which leaves the solution as it is.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from ..._reporting.progress import progress
from ..._runtime.memory import format_bytes
from ..._runtime.tasks import run_tasks, worker_count
from .._linalg.indexing import CHUNK_ENTRIES
from .._problem.budget import PAIR_BYTES, SPLIT_BYTES, VARIABLE_BYTES, dense_bytes
from .._problem.options import Options
from .._problem.penalty_weights import weighted
from .._problem.problem import Problem
from .._problem.screened_pairs import LARGEST_ROOT, ScreenedPairs, join_pairs
from .._problem.sources import DenseSource, submatrix
from .._problem.sources.corrected import CorrectedSource
from .panels import PanelScreen
from .tiles import exceeding

_FLOAT64_MARGIN = 1e-12  # More than the rounding error of a correlation computed in float64.
# Bytes of data in a panel. Larger panels are converted to float32 fewer times, but take memory.
_PANEL_BYTES = 80e6
# The pairs above the threshold that a sample should hold. Its count is then good to a few percent.
_PILOT_HITS = 2000


def pair_limit(problem: Problem, options: Options) -> int:
    """The most screened pairs that the memory budget allows."""
    spare = options.budget - VARIABLE_BYTES * problem.size
    limit = spare / PAIR_BYTES
    if options.solver != "bcd":
        dense = dense_bytes(problem.size)
        limit = max(limit, (spare - dense) / SPLIT_BYTES)
    return int(limit)


class StrengthSample:
    """The largest ``|S_ij| / weight_ij`` in a random sample of the penalised pairs.

    The sample is large enough to estimate the alpha at which ``n_pairs`` pairs pass the screen.
    ``n_above`` estimates how many pass at ``alpha``.
    """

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
            distinct = rows[:, None] != part
            tile = (tile * deviations[part])[distinct]
            if problem.penalty_weights is not None:
                i, j = np.nonzero(distinct)
                tile = problem.penalty_weights.divide(tile, rows[i], part[j], free=0.0)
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
    weights = problem.penalty_weights
    if weights is not None and weights.others == np.inf:  # Only the listed pairs can pass.
        rows, columns = (index.astype(np.int32) for index in weights.listed()[:2])
        rows, columns = rows[rows < columns], columns[rows < columns]
        own = ScreenedPairs(rows, columns, problem.source.entries(rows, columns), _FLOAT64_MARGIN)
        return own.take(own.strengths(problem) > alpha)
    size, limit = problem.size, pair_limit(problem, options)
    if size * (size - 1) // 2 > limit:
        sample = StrengthSample(problem, limit, alpha)
        if sample.n_above > 1.5 * limit:
            _refuse(problem, alpha, options, sample.n_above, sample.alpha_for(limit / 2))

    job = _Job.plan(problem, alpha, limit, options)
    strips = [(top,) for top in range(0, size, job.height)]
    found = [job.listed_pairs()]
    count, done = len(found[0].rows), 0
    with progress(options.verbose, "Screen", size * (size + 1) // 2, "pair") as bar:
        for (top,), screened_pairs in zip(
            strips,
            run_tasks(_screen_strip, job, strips, options.n_jobs, max_threads=1),
            strict=True,
        ):
            found.append(screened_pairs)
            count += len(screened_pairs.rows)
            height = min(job.height, size - top)
            pairs = height * (size - top) - height * (height - 1) // 2
            done += pairs
            bar.advance(pairs)
            if count > limit:
                expected = max(count * size * (size + 1) / 2 / done, sample.n_above)
                strengths = join_pairs(found).strengths(problem)
                strengths[np.isinf(strengths)] = 0  # No alpha removes a pair of weight 0.
                seen = np.quantile(strengths, 1 - limit / 2 / expected)
                _refuse(problem, alpha, options, expected, max(seen, sample.alpha_for(limit / 2)))
    return join_pairs(found)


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

    problem: Problem
    roots: np.ndarray
    """A pair of weight 1 passes if its correlation exceeds the product of its two roots."""

    panels: PanelScreen | None
    listed: sp.csr_array | None
    """Non-zero at the pairs that the strips could miss, which are therefore judged one by one:
    those of weight under 1, and those that EM has corrected."""

    height: int
    """The variables in a strip."""

    limit: int

    @classmethod
    def plan(cls, problem: Problem, alpha: float, limit: int, options: Options) -> "_Job":
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            roots = np.fmin(np.sqrt(alpha / problem.variances), LARGEST_ROOT)
        source, listed = problem.source, None
        if isinstance(source, CorrectedSource) and isinstance(source.base, DenseSource):
            listed, source = source.correction != 0, source.base
        if not isinstance(source, DenseSource):
            panels, height = None, min(2048, np.sqrt(options.budget / 100))
        else:
            panels, variable_bytes = PanelScreen(source, roots), 6 * source.n_samples
            height = min(
                max(_PANEL_BYTES / variable_bytes, 2048), options.budget / 8 / variable_bytes
            )
        workers = worker_count(options.n_jobs)
        if workers > 1:
            height = min(height, max(problem.size / (4 * workers), 256))
        if problem.penalty_weights is not None:
            rows, columns, penalty_weights = problem.penalty_weights.listed()
            cheap = sp.csr_array((penalty_weights < 1, (rows, columns)), shape=(problem.size,) * 2)
            listed = cheap if listed is None else listed + cheap
        if listed is not None:
            listed = sp.csr_array(sp.triu(listed, 1) != 0)
        return cls(problem, roots, panels, listed, max(int(height), 16), limit)

    def listed_pairs(self) -> ScreenedPairs:
        """Those of the listed pairs that pass."""
        rows = columns = np.empty(0, np.int32)
        if self.listed is None:
            return ScreenedPairs(rows, columns, np.empty(0), 0.0)
        rows, columns = (index.astype(np.int32) for index in self.listed.nonzero())
        values = self.problem.source.entries(rows, columns)
        return self.passing(ScreenedPairs(rows, columns, values, _FLOAT64_MARGIN))

    def passing(self, pairs: ScreenedPairs) -> ScreenedPairs:
        """Judge each pair by its own weight, and drop those of constant variables."""
        problem = self.problem
        if self.listed is not None:
            thresholds = self.roots[pairs.rows] * self.roots[pairs.columns]
            if problem.penalty_weights is not None:
                thresholds = weighted(thresholds, problem.penalty_weights.at(*pairs[:2]))
            pairs = pairs.take(np.abs(pairs.values) + pairs.margin > thresholds)
        if not problem.variances.all():
            varying = problem.variances > 0
            pairs = pairs.take(varying[pairs.rows] & varying[pairs.columns])
        return pairs


def _screen_strip(job: _Job, top: int) -> ScreenedPairs:
    """Screen ``job.height`` variables against themselves and all later ones."""
    problem = job.problem
    everything = np.arange(problem.size, dtype=np.int64)
    own = everything[top : top + job.height]
    left = job.panels.panel(own) if job.panels else None
    # A panel must not give up on account of pairs that their weights or the list then remove.
    n_doubtful = problem.penalty_weights.n_listed if problem.penalty_weights else 0
    n_doubtful += 0 if job.listed is None else job.listed.nnz
    found, room = [], job.limit
    for first in range(top, problem.size, job.height):
        others = own if first == top else everything[first : first + job.height]
        if job.panels and left:
            right = left if first == top else job.panels.panel(others)
            rows, columns, values = job.panels.pairs(left, right, room + n_doubtful)
            pairs = ScreenedPairs(rows + top, columns + first, values, job.panels.margin)
        else:
            tile = submatrix(problem.source, own, others)
            rows, columns = exceeding(tile, job.roots[own], job.roots[others], _FLOAT64_MARGIN)
            if first == top:
                rows, columns = rows[rows < columns], columns[rows < columns]
            pairs = ScreenedPairs(rows + top, columns + first, tile[rows, columns], _FLOAT64_MARGIN)
        if job.listed is not None and job.listed.nnz and len(rows):
            pairs = pairs.take(~np.ravel(job.listed[pairs.rows, pairs.columns]))
        found.append(job.passing(pairs))
        room -= len(found[-1].rows)
        if room < 0:
            break
    return join_pairs(found)
