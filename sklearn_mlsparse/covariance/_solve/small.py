"""Problems too small to be worth a Python call for each step: a whole one, or many components."""

from functools import lru_cache
from math import isnan, isqrt
from operator import sub
from typing import NamedTuple

import numpy as np

from ..._reporting.progress import progress
from ..._runtime.threads import prompt_threads
from .._dual.iterate import LASSO_ACCURACY
from .._dual.shortcuts import LEAST_WARM_SHARE
from .._dual.small.problems import SmallProblems, packed_entries
from .._dual.solver import sweep_line
from .._linalg.indexing import keys
from .._linalg.precision import Precision, inverse_permutation
from .._problem.certificate import Tolerance
from .._problem.component import SINGULAR, Check, Solution
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.sources import Source, submatrix
from .split import Piece

# Variables. From about this size on, float32 and threads gain more than Python's calls cost.
_SMALL = 160
ENTRY_BYTES = 400
"""For each entry in a triangle of a small problem: its arrays, and a thread's workspace."""

_N_NONZERO, _N_ITER, _CONVERGED = range(4, 7)  # The kernel's figures, after a Check's.
_NO_GROUPS = np.empty(0, np.intp)


def largest_small(options: Options) -> int:
    """The most variables that a small problem may have."""
    return min(_SMALL, isqrt(int(options.budget / ENTRY_BYTES)))


def may_lead(alpha: float, options: Options) -> bool:
    """Whether a :class:`SmallSolver` may take the largest component.

    It would sweep where one inversion gives the answer.
    """
    return options.solver != "bcd" and alpha > 0


class Layout(NamedTuple):
    """Where the entries of a precision lie in the kernel's packed arrays.

    The kernel takes the variables in an order of its own. A precision's are numbered as in
    ``rows``, ``columns`` and ``diagonal``.
    """

    sizes: np.ndarray
    order: np.ndarray
    """The variables in the kernel's order, group by group."""

    rows: np.ndarray
    columns: np.ndarray
    """The lower and the higher end of each packed entry."""

    pairs: np.ndarray
    """The packed entries that are off the diagonal, sorted as by :meth:`Precision.summed`."""

    diagonal: np.ndarray
    """Each variable's packed entry."""

    @classmethod
    def of(cls, sizes: np.ndarray) -> "Layout":
        rows, columns = packed_entries(sizes)
        return cls(
            sizes,
            np.arange(sizes.sum(), dtype=np.int32),
            rows,
            columns,
            pairs=np.flatnonzero(rows != columns),
            diagonal=np.flatnonzero(rows == columns),
        )

    def reordered(self, order: np.ndarray) -> "Layout":
        """This layout, in which the kernel's variable ``i`` has become ``order[i]``."""
        rows, columns = np.sort([order[self.rows], order[self.columns]], axis=0)
        pairs = self.pairs[np.argsort(keys(rows[self.pairs], columns[self.pairs]))]
        diagonal = self.diagonal[inverse_permutation(order)]
        return Layout(self.sizes, order[self.order], rows, columns, pairs, diagonal)

    def pack(self, precision: Precision) -> np.ndarray:
        rows, columns, values, diagonal = precision
        position, packed = inverse_permutation(self.order), np.zeros(len(self.rows))
        packed[self.diagonal] = diagonal
        later = np.maximum(self.diagonal[rows], self.diagonal[columns])
        packed[later - np.abs(position[rows] - position[columns])] = values
        return packed

    def unpack(self, packed: np.ndarray) -> Precision:
        edges = self.pairs[packed[self.pairs].nonzero()[0]]
        return Precision(
            self.rows[edges], self.columns[edges], packed[edges], packed[self.diagonal]
        )


@lru_cache(maxsize=8)
def _one_group(size: int, seed: int) -> Layout:
    """The variables are shuffled as in the split, which helps over-relaxation."""
    order = np.random.default_rng(seed).permutation(size).astype(np.int32)
    return Layout.of(np.array([size], np.int64)).reordered(order)


def _correlations(source: Source, variables: np.ndarray, layout: Layout) -> np.ndarray:
    """Packed. Neighbouring groups share one matrix product, though it has entries to spare."""
    parts, first, entry, ends = [], 0, 0, np.cumsum(layout.sizes)
    while first < len(variables):
        last = int(ends[ends.searchsorted(first + _SMALL, "right") - 1])
        own, some = slice(entry, layout.diagonal[last - 1] + 1), variables[first:last]
        parts.append(
            submatrix(source, some, some)[layout.rows[own] - first, layout.columns[own] - first]
        )
        first, entry = last, own.stop
    return np.concatenate(parts)


class SmallSolver:
    """Solves along a list of penalties. Solutions and ``start`` are in the problem's units."""

    def __init__(
        self,
        problem: Problem,
        variables: np.ndarray | slice,
        layout: Layout,
        correlations: np.ndarray,
        options: Options,
        start: Precision | None,
    ) -> None:
        self._layout, self._verbose = layout, options.verbose
        weights = np.ones(len(correlations))
        if problem.penalty_weights is not None:
            names = np.arange(problem.size)[variables]
            weights = problem.penalty_weights.at(names[layout.rows], names[layout.columns])
        weights[layout.diagonal] = problem.diagonal_penalty(1.0)[variables]
        tolerance = Tolerance.of(options)
        self._kernel = SmallProblems(
            sizes=layout.sizes,
            correlations=correlations,
            weights=weights,
            variances=problem.variances[variables][layout.order],
            start=start and layout.pack(start),
            rule={
                "max_residual": tolerance.optimality,
                "max_error": tolerance.error,
                "max_iter": options.max_iter,
                "accuracy": LASSO_ACCURACY,
                "least_warm_share": LEAST_WARM_SHARE,
                "singular": SINGULAR,
            },
            n_threads=prompt_threads() if len(layout.sizes) > 1 else 1,
        )

    @classmethod
    def whole(cls, problem: Problem, options: Options, start: Precision | None) -> "SmallSolver":
        """For all of a problem's variables, as one group."""
        layout = _one_group(problem.size, options.seed)
        correlations = problem.source.full()[layout.rows, layout.columns]
        return cls(problem, slice(None), layout, correlations, options, start)

    @classmethod
    def for_components(cls, problem: Problem, piece: Piece, options: Options) -> "SmallSolver":
        """For each component of a piece, as a group. Precisions have the piece's numbering."""
        layout = Layout.of(piece.sizes)
        correlations = _correlations(problem.source, piece.variables, layout)
        return cls(problem, piece.variables, layout, correlations, options, piece.start)

    def solve(self, alphas: list[float], watched: bool) -> list[tuple[Solution, np.ndarray]]:
        """For each alpha, the solution and the groups that it failed on, which count for nothing.

        If ``watched``, the last solution has a history, of the first group's largest component.
        """
        precisions, figures, trace = self._kernel.solve(np.array(alphas), watched)
        results = []
        for entries, by_group in zip(precisions, figures, strict=True):
            failed = _NO_GROUPS
            if 0 in by_group[:, _N_ITER].tolist():
                failed = np.flatnonzero(by_group[:, _N_ITER] == 0)
                sizes = self._layout.sizes
                entries[np.repeat(by_group[:, _N_ITER] == 0, sizes * (sizes + 1) // 2)] = 0
                by_group[failed], by_group[failed, _CONVERGED] = 0, 1
            total = by_group[0].tolist() if len(by_group) == 1 else _joined(by_group)
            precision, checks = self._layout.unpack(entries), [Check(*total[:_N_NONZERO])]
            solution = Solution(precision, checks, bool(total[_CONVERGED]), int(total[_N_ITER]))
            results.append((solution, failed))
        if watched and not (len(failed) and failed[0] == 0):
            self._tell(solution, trace if len(trace) else np.array([total]))
        return results

    def _tell(self, solution: Solution, trace: np.ndarray) -> None:
        """Give ``solution`` the history of the traced component, with the others as they ended."""
        final = (*solution.checks[-1], solution.precision.n_nonzero)
        others = (0.0, *map(sub, final[1:], trace[-1, 1:].tolist()), 0.0, 0.0, 0.0)
        trace = trace + others
        optimality, _, linear, logdet, counts, sweeps, _, seconds = trace.T.copy()
        solution.checks[:0] = [
            Check(*row[:_N_NONZERO]) for row in trace.tolist()[:-1] if not isnan(row[0])
        ]
        solution.history = {
            "cycle": sweeps.astype(np.int64),
            "level": np.zeros(len(trace), np.int64),
            "n_free": counts.astype(np.int64),
            "n_nonzero": counts.astype(np.int64),
            "time": seconds,
            "objective": linear - logdet,
            "optimality": optimality,
        }
        if self._verbose:
            with progress(self._verbose, f"{self._layout.sizes[0]} variables") as bar:
                for sweep, count, residual in zip(sweeps, counts, optimality, strict=True):
                    bar.advance(1, sweep_line(int(sweep), int(count), residual))


def _joined(by_group: np.ndarray) -> list[float]:
    """The figures of all the groups together."""
    total, largest = by_group.sum(axis=0), by_group.max(axis=0)
    total[0], total[_N_ITER] = largest[0], largest[_N_ITER]
    total[_CONVERGED] = by_group[:, _CONVERGED].min()
    return total.tolist()
