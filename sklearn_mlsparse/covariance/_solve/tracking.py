"""Following the solution of a problem whose covariance keeps changing, a few sweeps at a time."""

import numpy as np

from .._dual.iterate import DualIterate
from .._dual.shortcuts import sweep_type
from .._dual.strips import Strips, aligned
from .._linalg.inverse import invert
from .._linalg.precision import Precision, inverse_permutation
from .._problem.component import SINGULAR, Component
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs

_SWEEPS = 2  # For each covariance. With one, EM diverges, and with more it takes as many rounds.


class Tracker:
    """The column relaxation, kept from one covariance to the next. It proves nothing.

    A new solve would first rebuild ``W`` from the precision, and spend most of its sweeps on the
    error that this brings in. The problems share their variances, and have no diagonal penalty.
    """

    def __init__(self, alpha: float, options: Options) -> None:
        self._alpha, self._options = alpha, options
        self._dual: DualIterate | None = None

    def follow(self, problem: Problem, start: Precision) -> Precision | None:
        """A precision nearer to the solution, or None if the sweeps lost definiteness."""
        size, scales, options = problem.size, np.sqrt(problem.variances), self._options
        order = np.random.default_rng(options.seed).permutation(size)
        component = Component(
            problem.source.subset(order, np.ones(size), 0),
            np.sqrt(self._alpha) / scales[order],
            problem.penalty_weights and problem.penalty_weights.subset(order),
            np.ones(size),
            ScreenedPairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), 0.0),
            None,
        )
        dtype = sweep_type(component, options)
        strips, dual = Strips(component, dtype, stored=True), self._dual
        if dual is None:
            self._dual = dual = DualIterate(component, dtype, strips)
            start = start.scaled(scales).renamed(inverse_permutation(order))
            if np.isnan(invert(start, inverse := aligned(size, size, dtype))):
                return None
            dual.start_at(start, inverse)
            dual.shrink_to_feasible()
        else:  # W - S stays as it is, and so within the penalty.
            dual.W[:, :size] += strips.S[:, :size] - dual.strips.S[:, :size]
            dual.strips = strips
        for _ in range(_SWEEPS):
            if not (np.isfinite(dual.sweep(1.0)) and dual.variances.min() * SINGULAR > 1):
                return None
        return dual.precision().renamed(order).scaled(1 / scales)
