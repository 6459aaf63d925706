"""Counting the fits of a path or a search that did not converge."""

from dataclasses import dataclass

from .._problem.component import Solution


@dataclass
class Tally:
    """How many of a path's or a search's fits converged."""

    n_fits: int = 0
    n_failed: int = 0
    optimality: float = 0.0
    n_iter: int = 0
    """The worst of each, among those that did not."""

    def count(self, solution: Solution) -> None:
        self.n_fits += 1
        if not solution.converged:
            self.merge(Tally(0, 1, solution.checks[-1].optimality, solution.n_iter))

    def merge(self, other: "Tally") -> None:
        self.n_fits += other.n_fits
        self.n_failed += other.n_failed
        self.optimality = max(self.optimality, other.optimality)
        self.n_iter = max(self.n_iter, other.n_iter)
