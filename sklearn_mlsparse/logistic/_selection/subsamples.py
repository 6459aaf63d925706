"""Stability selection's task: the features that a path selects on half of the rows.

Two disjoint halves select a useless feature ``j`` independently, each with a chance ``c_j``. So at
most ``sum(c_j**2) / (2 * threshold - 1)`` such features are expected to reach the threshold
(Meinshausen and Buehlmann, 2010). A feature is selected where its slope exceeds the penalty's
strength. Shuffling the residuals makes every feature useless, and so measures ``c_j`` whatever
the column's units, sparsity or tails.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._inputs.formulation import Formulation, solving
from .._inputs.training_data import TrainingData
from .._solve.solution import Solution
from .fitting import fit_path, fit_up_to
from .grid import first_C, null_slopes
from .models import to_dense
from .shared_data import SharedData

GRID_LENGTH = 21  # Where the features have one scale, C grows by 41% in a step.
# Each of two sets has this many shuffles. A half's bound is then known to about a fifth.
_SHUFFLES = 8
_LAST_STEP = 1.15  # A step in C of less than this factor is the last.
_BLOCK_ENTRIES = 1 << 22  # Of the gradients that one product with X gives.


class Halving(NamedTuple):
    """The units that are dealt into halves: groups of rows, or else the rows that have weight."""

    unit_of_row: np.ndarray  # -1 for a row without weight.
    strata: np.ndarray  # By unit, the rarest class that it holds.

    @classmethod
    def of(cls, data: TrainingData, groups: np.ndarray | None) -> "Halving":
        """Refuse a class that could not be in both halves."""
        rows = np.flatnonzero(data.sample_weight)
        units = np.unique(rows if groups is None else groups[rows], return_inverse=True)[1]
        holds = np.zeros((units.max() + 1, len(data.classes)), dtype=bool)
        holds[units, data.encoded[rows]] = True
        counts = holds.sum(axis=0)
        if lone := data.classes[counts == 1].tolist():
            raise ValueError(
                f"The class {lone[0]!r} is too small to halve: it has 1 "
                f"{'sample' if groups is None else 'group'}, and each half of the rows needs one. "
                "Drop it, or merge it with another class."
            )
        unit_of_row = np.full(len(data.encoded), -1)
        unit_of_row[rows] = units
        return cls(unit_of_row, np.where(holds, counts, len(holds) + 1).argmin(axis=1))

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """The rows of half of each stratum's units, rounded down."""
        strata, shuffled = self.strata, random.permutation(len(self.strata))
        ordered, sizes = shuffled[np.argsort(strata[shuffled], kind="stable")], np.bincount(strata)
        rank = np.arange(len(strata)) - np.repeat(sizes.cumsum() - sizes, sizes)
        chosen = ordered[rank < np.repeat(sizes // 2, sizes)]
        return np.flatnonzero(np.isin(self.unit_of_row, chosen))


class _ChanceSlopes:
    """Each feature's slope under two sets of shuffles of a model's residuals."""

    def __init__(self, half: Formulation, units: np.ndarray, seed: int, model: Solution) -> None:
        problem, random = half.problem, np.random.default_rng(seed)
        assert problem is not None
        labels, values = half.for_solver(to_dense(model))
        residual = problem.point_at(problem.variable_set(labels).scores(values)).residual
        weights = half.data.sample_weight
        rows = np.flatnonzero(weights)
        are_grouped = np.bincount(units[rows]).max() > 1

        def shuffled() -> np.ndarray:
            if are_grouped:  # Rows of a group are dependent, so each group gets a random sign.
                flipped = residual * random.choice([-1, 1], units.max() + 1)[units]
                return flipped - np.outer((flipped - residual).sum(axis=1), weights / weights.sum())
            moved = np.zeros_like(residual)
            moved[:, rows] = residual[:, random.permutation(rows)]
            return moved

        groups = half.data.feature_groups  # One column stands for each.
        counted = slice(-1) if groups is None else np.unique(groups, return_index=True)[1]
        size = len(residual) * sum(half.data.X.shape)
        slopes, step = [], max(_BLOCK_ENTRIES // size, 1)
        for first in range(0, 2 * _SHUFFLES, step):
            block = np.vstack([shuffled() for _ in range(min(step, 2 * _SHUFFLES - first))])
            gradients = problem.design.correlate(block).reshape(-1, len(residual), model.shape[1])
            slopes.append(half.slopes(gradients)[:, counted])
        self._first, self._second = np.split(np.vstack(slopes), 2)

    def pairs_at(self, C: float) -> float:
        """An unbiased estimate of ``sum(c_j**2)``."""
        first, second = ((slopes > 1 / C).mean(axis=0) for slopes in (self._first, self._second))
        return float((first * second).sum())

    def largest_C(self, pairs: float) -> float:
        """The largest at which ``pairs_at`` is at most ``pairs``. It may be infinite."""
        count = int(pairs * _SHUFFLES**2) + 1
        peaks = np.minimum(self._first.max(axis=0), self._second.max(axis=0))
        top = np.argpartition(-peaks, min(count, len(peaks)) - 1)[:count]
        both = np.sort(np.minimum(self._first[:, None, top], self._second[:, top]), axis=None)
        # Rare columns can tie by the thousand, so stay clear of the slope itself.
        return 0.999 / both[-count] if count <= len(both) else np.inf


def select_on_half(
    shared: SharedData,
    halving: Halving,
    seed: int,
    l1_ratio: float,
    relative_Cs: np.ndarray,
    max_features: int | None,
    max_pairs: float,
) -> tuple[np.ndarray, float, list[Solution]]:
    """Go down the path to ``max_features`` penalised features or, if it is None, to ``max_pairs``.

    ``relative_Cs`` are multiples of the ``C`` at which the model of this half stops being empty.
    Returns the last model's features, ``sum(c_j**2)``, and all the fits.
    """
    with solving(shared.data):
        rows = halving.draw(np.random.default_rng(seed))
        half = shared.formulate(l1_ratio, np.bincount(rows, minlength=len(halving.unit_of_row)))
        Cs = relative_Cs * (first_C(null_slopes(half)) or 1)
        fits = fit_path(half, Cs[:1])
        if half.problem is None:
            return fits[0].features, 0.0, fits
        chances = partial(_ChanceSlopes, half, halving.unit_of_row, seed + 1)
        if max_features is not None:
            reached, more = fit_up_to(half, Cs, max_features + np.sum(half.weights[:-1] == 0))
            fits += more
            return fits[-1].features, chances(fits[-1]).pairs_at(max([Cs[0], *reached])), fits

        # Residuals shrink along the path, so each model's allow a further, shorter step in C. The
        # secant method finds where the steps end, by taking ``stride`` of them at once.
        C, model, chance, stride, pairs = Cs[0], fits[0], chances(fits[0]), 1.0, 0.0
        while True:
            step = min(chance.largest_C(max_pairs), Cs[-1]) / C
            pairs = max(pairs, chance.pairs_at(C * step))
            ahead = min(C * step ** (stride if step > _LAST_STEP else 1), Cs[-1])
            fits += fit_path(half, np.array([ahead]), start=model) if step > 1 else []
            if step <= _LAST_STEP:
                return (fits[-1] if step > 1 else model).features, pairs, fits
            there = chances(fits[-1])
            if (next_step := there.largest_C(max_pairs) / ahead) < 1 < stride:  # It went too far.
                stride = 1.0
            else:
                stride = max(np.log(ahead / C) / np.log(max(step / next_step, 1.01)), 1)
                C, model, chance = ahead, fits[-1], there
