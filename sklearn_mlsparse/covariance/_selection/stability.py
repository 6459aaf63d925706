"""The search of StARS: how often each pair is an edge in subsamples, as the penalty falls."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from ..._reporting.messages import warn
from ..._reporting.progress import progress
from .._linalg.indexing import from_keys, pair_keys
from .._linalg.precision import Precision
from .._problem.training_data import TrainingData
from .fold_paths import FoldPaths
from .folds import Fold
from .grid import LOOK_AHEAD, Grid
from .path_solver import PathSolver
from .search_setup import below_the_grid

_FINER_STEPS = 8  # Into which the first step is cut, if it left no stable graph with edges.
_INSTEAD = (
    "The instability is a mean over all pairs, so with many features only a very dense graph is "
    "unstable. Use MultilevelGraphicalLassoIC, or a lower threshold, or raise max_edges."
)


def draw_subsamples(data: TrainingData, count: int, size: Any, seed: int) -> list[Fold]:
    """Rows that count, drawn without replacement. They keep their weights."""
    rng, rows = np.random.default_rng(seed), data.counted(np.arange(data.X.shape[0]))
    if isinstance(size, str) and size == "auto":
        n_drawn = int(10 * np.sqrt(len(rows)) if len(rows) > 144 else 0.8 * len(rows))
    elif isinstance(size, Integral) and not isinstance(size, bool):
        n_drawn = int(size)
    elif isinstance(size, Real) and not isinstance(size, bool) and 0 < float(size) <= 1:
        n_drawn = int(float(size) * len(rows))
    else:
        raise ValueError(
            "subsample_size must be 'auto', a number of samples, or a share of them above 0 and at "
            f"most 1; got {size!r}."
        )
    if not 2 <= n_drawn <= len(rows):
        raise ValueError(
            f"subsample_size={size!r} asks for {n_drawn} of the n_samples={len(rows)} in X. A "
            "subsample needs at least 2, and cannot be larger than the data."
        )
    return [Fold(np.sort(rng.choice(rows, n_drawn, replace=False)), rows[:0]) for _ in range(count)]


class StabilitySearch:
    """Takes all the subsamples down the grid together, a round of penalties at a time."""

    alpha: float
    """The last stable penalty so far, or the first of all."""

    frequencies: Precision
    """The share of the subsamples that have each edge at ``alpha``."""

    def __init__(
        self, data: TrainingData, whole: PathSolver, subsamples: list[Fold], threshold: float
    ) -> None:
        self.data, self.whole, self.subsamples, self.threshold = data, whole, subsamples, threshold
        self.instabilities: dict[float, float] = {}
        self._n_pairs = whole.problem.size * (whole.problem.size - 1) / 2
        # Graphs with fewer edges than this are stable, even if no two share an edge.
        self._stable_edges = threshold / 4 * self._n_pairs
        # The standard error of a covariance in a subsample.
        self._noise = np.median(whole.problem.variances) / np.sqrt(len(subsamples[0].train))
        if whole.max_edges < self._stable_edges:
            raise ValueError(
                f"The instability cannot reach threshold={threshold:g} within max_edges="
                f"{whole.max_edges}. {_INSTEAD}"
            )

    def run(self, grid: Grid, verbose: int) -> None:
        obstacle = self._descend(grid.alphas, verbose)
        if grid.automatic and self.alpha == grid.alphas[0] and len(self.instabilities) > 1:
            self._descend(np.geomspace(self.alpha, grid.alphas[1], _FINER_STEPS + 1)[1:-1], verbose)
        self._check_crossed(grid, obstacle)

    def _descend(self, alphas: np.ndarray, verbose: int) -> str | None:
        """Returns the obstacle, if one ended it."""
        paths = FoldPaths(self.data, self.whole, self.subsamples)
        # A round reads and screens every subsample again, but the densest fits cost the most. So
        # the first round takes the penalties that cannot be the last, and later ones one penalty.
        sure = max(self.whole.screen.alpha_for(max(self._stable_edges, LOOK_AHEAD)), self._noise)
        rounds = np.split(alphas, range(max(int(np.sum(alphas >= sure)), 1), len(alphas)))
        with progress(verbose, "StARS", len(alphas) * len(self.subsamples), "fit") as bar:
            for new in rounds:
                for alpha in new[: paths.fit(new, bar).shape[1]].tolist():
                    if not self._record(alpha, [models[alpha] for models in paths.models]):
                        return None
                    bar.advance(0, f"alpha={alpha:.4g}: {self.instabilities[alpha]:.3g}")
                if paths.obstacle:
                    break
                paths.models = [{alpha: models[alpha]} for models in paths.models]
        return paths.obstacle

    def _record(self, alpha: float, models: list[Precision]) -> bool:
        """Whether to go on.

        True edges of equal strength enter together, so the instability can rise and fall again. It
        also falls as the graph fills up, but only once the penalty is lost in the noise.
        """
        first, last = not self.instabilities, next(reversed(self.instabilities.values()), 0.0)
        if last >= self.threshold and alpha < self._noise and alpha < min(self.instabilities):
            return False
        edges = np.concatenate([pair_keys(model.rows, model.columns) for model in models])
        pairs, counts = np.unique(edges, return_counts=True)
        shares = counts / len(models)
        self.instabilities[alpha] = float(4 * shares @ (1 - shares) / max(self._n_pairs, 1))
        if (stable := self.instabilities[alpha] < self.threshold) or first:
            self.alpha = alpha
            self.frequencies = Precision(*from_keys(pairs), shares, np.zeros(models[0].size))
        # A hump takes at least this many edges, each in half of the subsamples.
        may_pass = 4 * self._stable_edges <= LOOK_AHEAD
        return stable or (may_pass and shares.sum() - self.frequencies.values.sum() <= LOOK_AHEAD)

    def _check_crossed(self, grid: Grid, obstacle: str | None) -> None:
        """Say why, if the threshold was not crossed below the chosen penalty."""
        alpha, threshold = self.alpha, f"threshold={self.threshold:g}"
        instability, max_edges = self.instabilities[alpha], self.whole.max_edges
        reached = (
            f"The instability is only {instability:.3g} at alpha={alpha:.4g}, under {threshold}"
        )
        if instability >= self.threshold:
            remedy = "Raise threshold" if grid.automatic else "Add larger values to alphas"
            warn(
                f"The instability is {instability:.3g} at the largest alpha, {alpha:.4g}, and so "
                f"has reached {threshold} already. {remedy}."
            )
        elif alpha > min(self.instabilities) or not self._n_pairs:
            return
        elif obstacle and "max_edges" not in obstacle:
            warn(f"{reached}, but in one subsample {obstacle}")
        elif obstacle or grid.cut_short:
            raise ValueError(f"{reached}, and max_edges={max_edges} allows no less. {_INSTEAD}")
        else:
            warn(f"{reached}, and that is the smallest alpha. {below_the_grid(self.whole.problem)}")
