"""Problems too small to be worth a Python call for each step: a whole one, or many components."""

from functools import lru_cache
from math import isqrt

import numpy as np

from ..._reporting.progress import progress
from ..._runtime.threads import prompt_threads
from .._dual.small import SmallProblems, packed_entries
from .._dual.solver import sweep_line
from .._dual.tuning import Rule
from .._linalg.precision import Precision, inverse_permutation
from .._problem.component import Check, Solution
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.sources import submatrix

# Variables. From about this size on, float32 and threads gain more than Python's calls cost.
_SMALL = 160
ENTRY_BYTES = 400
"""For each entry in a triangle of a small problem: its arrays, and a thread's workspace."""

_N_NONZERO, _N_ITER, _CONVERGED, _SECONDS = range(4, 8)  # The kernel's figures, after a Check's.


def largest_small(options: Options) -> int:
    """The most variables that a small problem may have."""
    return min(_SMALL, isqrt(int(options.budget / ENTRY_BYTES)))


def may_lead(alpha: float, options: Options) -> bool:
    """Whether a :class:`SmallSolver` may take the largest component, which the user watches.

    It cannot pause for a callback, and it would sweep where one inversion gives the answer.
    """
    return options.solver != "bcd" and not options.callbacks.active and alpha > 0


@lru_cache(maxsize=8)
def _shuffled(size: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(size).astype(np.int32)


class SmallSolver:
    """Independent groups of a problem's ``variables``, with these ``sizes``, along its penalties.

    Solutions, and the ``start``, are in the problem's units and number the variables by their
    places in ``variables``.
    """

    def __init__(
        self,
        problem: Problem,
        variables: np.ndarray,
        sizes: np.ndarray,
        options: Options,
        start: Precision | None,
    ) -> None:
        self._sizes, self._verbose = sizes, options.verbose
        rows, columns = packed_entries(sizes)
        self._diagonal, self._pairs = (
            np.flatnonzero(rows == columns),
            np.flatnonzero(rows != columns),
        )
        self._rows, self._columns = rows[self._pairs], columns[self._pairs]
        weights = np.ones(len(rows))
        if problem.penalty_weights is not None:
            ends = variables[self._rows], variables[self._columns]
            weights[self._pairs] = problem.penalty_weights.at(*ends)
        weights[self._diagonal] = problem.diagonal_penalty(1.0)[variables]
        self._kernel = SmallProblems(
            sizes=sizes,
            correlations=self._correlations(problem, variables, rows, columns),
            weights=weights,
            variances=problem.variances[variables],
            start=start and self._packed(start),
            rule=Rule.of(options),
            n_threads=prompt_threads() if len(sizes) > 1 else 1,
        )

    @classmethod
    def whole(cls, problem: Problem, options: Options, start: Precision | None) -> "SmallSolver":
        """All the variables as one group, under their own numbers."""
        order = _shuffled(problem.size, options.seed)  # As in the split, to help over-relaxation.
        position = inverse_permutation(order)
        sizes = np.array([problem.size], np.int64)
        solver = cls(problem, order, sizes, options, start and start.renamed(position))
        solver._rows, solver._columns = order[solver._rows], order[solver._columns]
        solver._diagonal = solver._diagonal[position]
        return solver

    def _correlations(
        self, problem: Problem, variables: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Packed. Neighbouring groups share one matrix product, though it has entries to spare."""
        parts, first, entry = [], 0, 0
        ends = np.cumsum(self._sizes)
        while first < len(variables):
            last = int(ends[ends.searchsorted(first + _SMALL, "right") - 1])
            own, some = slice(entry, self._diagonal[last - 1] + 1), variables[first:last]
            parts.append(
                submatrix(problem.source, some, some)[rows[own] - first, columns[own] - first]
            )
            first, entry = last, own.stop
        return np.concatenate(parts)

    def _packed(self, precision: Precision) -> np.ndarray:
        rows, columns, values, diagonal = precision
        packed = np.zeros(len(self._pairs) + len(diagonal))
        packed[self._diagonal] = diagonal
        packed[self._diagonal[np.maximum(rows, columns)] - np.abs(rows - columns)] = values
        return packed

    def solve(self, alphas: list[float], watched: bool) -> list[tuple[Solution, np.ndarray]]:
        """For each alpha, the solution and the groups that it failed on, which count for nothing.

        If ``watched``, the last solution has a history, of the first group's largest component.
        """
        precisions, figures, trace = self._kernel.solve(np.array(alphas), watched)
        results = []
        for entries, by_group in zip(precisions, figures, strict=True):
            failed = np.flatnonzero(by_group[:, _N_ITER] == 0)
            if len(failed):
                lost = np.repeat(by_group[:, _N_ITER] == 0, self._sizes * (self._sizes + 1) // 2)
                entries[lost], by_group[failed], by_group[failed, _CONVERGED] = 0, 0, 1
            total = by_group[0].tolist() if len(by_group) == 1 else _joined(by_group)
            values = entries[self._pairs]
            edges = values.nonzero()[0]
            precision = Precision(
                self._rows[edges], self._columns[edges], values[edges], entries[self._diagonal]
            )
            checks, converged = [Check(*total[:_N_NONZERO])], bool(total[_CONVERGED])
            results.append((Solution(precision, checks, converged, int(total[_N_ITER])), failed))
        if watched and 0 not in failed:
            self._tell(results[-1][0], trace if len(trace) else np.array([total]))
        return results

    def _tell(self, solution: Solution, trace: np.ndarray) -> None:
        """Give ``solution`` the history of the traced component, with the others as they ended."""
        last = solution.checks[-1]
        shifted = trace[:, :_N_ITER] - trace[-1, :_N_ITER] + (*last, solution.precision.n_nonzero)
        optimality, _, linear, logdet, n_nonzero = shifted.T
        optimality[:], counts = trace[:, 0], n_nonzero.astype(np.int64)
        earlier = shifted[:-1][~np.isnan(optimality[:-1]), :_N_NONZERO]
        solution.checks[:0] = [Check(*row) for row in earlier.tolist()]
        solution.history = {
            "cycle": trace[:, _N_ITER].astype(np.int64),
            "level": np.zeros(len(trace), np.int64),
            "n_free": counts,
            "n_nonzero": counts.copy(),
            "time": trace[:, _SECONDS].copy(),
            "objective": linear - logdet,
            "optimality": optimality.copy(),
        }
        if self._verbose:
            with progress(self._verbose, f"{self._sizes[0]} variables") as bar:
                for sweep, (count, residual) in enumerate(zip(counts, optimality, strict=True), 1):
                    bar.advance(1, sweep_line(sweep, count, residual))


def _joined(by_group: np.ndarray) -> list[float]:
    """The figures of all the groups together."""
    total, largest = by_group.sum(axis=0), by_group.max(axis=0)
    total[0], total[_N_ITER] = largest[0], largest[_N_ITER]
    total[_CONVERGED] = by_group[:, _CONVERGED].min()
    return total.tolist()
