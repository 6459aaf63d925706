"""The graphical lasso that chooses its penalty by the stability of its graph."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_number
from .._estimators.state import all_or_nothing
from .._reporting.messages import warn
from .._reporting.progress import progress
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.tasks import run_tasks, sending_once
from ._linalg.precision import Precision
from ._model import GraphicalModel, warn_about_fits
from ._problem.training_data import TrainingData
from ._selection.folds import Study
from ._selection.grid import LOOK_AHEAD, SPAN, Grid
from ._selection.search_setup import below_the_grid, start_path
from ._selection.subsamples import EdgeFrequencies, draw_subsamples, fit_subsample

_FINER_STEPS = 8  # Into which a step is cut, if it was too long.
_INSTEAD = (
    "The instability is a mean over all pairs, so with many features only a very dense graph is "
    "unstable. Use MultilevelGraphicalLassoIC, or a lower threshold, or raise max_edges."
)


@dataclass(kw_only=True, eq=False, repr=False)
class MultilevelGraphicalLassoStARS(GraphicalModel):
    """The graphical lasso, with the smallest penalty whose graph is stable under subsampling.

    This is the stability approach to regularisation selection of Liu, Roeder and Wasserman, as in
    R's huge. A pair that is an edge in a share ``f`` of the subsamples has the instability
    ``4 f (1 - f)``. The search goes down the penalties until the mean of that over all pairs
    reaches ``threshold`` for good, and fits all the samples at the last penalty where it had not.

    Parameters
    ----------
    alphas : int or array-like, default=20
        The penalties, or the length of the grid of :func:`graphical_lasso_path`. A warning says if
        the threshold is not crossed between two of them.
    threshold : float, default=0.1
        The instability at which to stop. A lower one gives a sparser graph.
    n_subsamples : int, default=20
        The number of subsamples, which are drawn without replacement.
    subsample_size : "auto", int or float, default="auto"
        The samples in each, or their share. ``"auto"`` is ``10 sqrt(n)`` of ``n``, or ``0.8 n`` if
        ``n`` is at most 144.
    max_edges : "auto", int or None, default="auto"
        The search goes no further than models with this many edges. ``"auto"`` is 125,000 or five
        for each feature, whichever is more. None sets no limit. If no graph within the limit
        reaches ``threshold``, ``fit`` raises.
    standardize : bool, default=True
        If True, alpha is on the scale of correlations. Results stay in the data's units.
    penalize_diagonal, penalty_weights, missing, assume_centered
        As in :class:`MultilevelGraphicalLasso`.
    solver, acceleration, block_size, tol, max_iter, max_memory
        As in :class:`MultilevelGraphicalLasso`, for each fit.
    verbose : bool or int, default=False
        Show a progress bar. From 2 on, show each fit's as well.
    n_jobs : int, default=None
        joblib workers for the subsamples, and for the final fit. Without it, each core of this
        machine takes one subsample at a time. The result does not depend on it.
    random_state : int, RandomState instance or None, default=None
        Seeds the subsamples and the solver. None gives the same result each time.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    alphas_ : ndarray of shape (n_alphas,)
        The penalties that were fitted, falling.
    instability_ : ndarray of shape (n_alphas,)
        The instability at each.
    edge_frequency_ : scipy.sparse.csr_array of shape (n_features, n_features)
        For each pair, the share of the subsamples in which it is an edge at ``alpha_``.
    sparse_precision_ : scipy.sparse.csr_array of shape (n_features, n_features)
        The fit of :class:`MultilevelGraphicalLasso` at ``alpha_``. Its other attributes, from
        ``location_`` to ``history_``, are here too.

    See Also
    --------
    MultilevelGraphicalLassoIC : Chooses a graph with fewer false edges.
    bootstrap_edges : Gives an interval for each edge.

    Examples
    --------
    >>> from sklearn_mlsparse import MultilevelGraphicalLassoStARS
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, _ = make_chain_graph(400, 30, random_state=0)
    >>> model = MultilevelGraphicalLassoStARS(threshold=0.05).fit(X)
    >>> float(model.edge_frequency_.diagonal(1).min())
    1.0
    """

    alphas: Any = 20
    threshold: float = 0.1
    n_subsamples: int = 20
    subsample_size: int | float | str = "auto"
    max_edges: int | str | None = "auto"
    standardize: bool = True

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the subsamples at falling penalties, and all the samples at the last stable one.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples. A feature that is constant in a subsample is unconnected there.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Relative weights of the rows. Rows are drawn with equal chances, and keep their weights.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_number("threshold", self.threshold, 0, 1, above=True)
        check_number("n_subsamples", self.n_subsamples, 2, integer=True)
        with all_or_nothing(self), solver_arithmetic(), sending_once():
            data, path_solver = start_path(self, X, self.alphas, self.max_edges, sample_weight)
            seed = path_solver.options.seed
            subsamples = draw_subsamples(data, self.n_subsamples, self.subsample_size, seed)
            size = path_solver.problem.size
            if path_solver.max_edges < _stable_edges(self.threshold, size):
                raise ValueError(
                    f"The instability cannot reach threshold={self.threshold:g} within max_edges="
                    f"{path_solver.max_edges}. {_INSTEAD}"
                )
            search = _Search(data, Grid(self.alphas, path_solver), subsamples, self.threshold)
            search.run(self.verbose)
            search.check_crossed()
            self.alphas_ = np.array(sorted(search.instabilities, reverse=True))
            self.instability_ = np.array([search.instabilities[alpha] for alpha in self.alphas_])
            self.alpha_, frequencies = search.chosen
            self.edge_frequency_ = frequencies.to_csr()
            self._store(path_solver.problem, path_solver.solve(self.alpha_), self.alpha_)
            warn_about_fits(path_solver, "search")
        return self


def _stable_edges(threshold: float, size: int) -> float:
    """Graphs with fewer edges than this are stable, even if no two share an edge."""
    return threshold / 4 * size * (size - 1) / 2


class _Search:
    """Takes all the subsamples down the grid together, a round of penalties at a time."""

    chosen: tuple[float, EdgeFrequencies]
    """The last stable penalty so far, or the first of all, and its edges."""

    def __init__(
        self, data: TrainingData, grid: Grid, subsamples: list[np.ndarray], threshold: float
    ) -> None:
        self.data, self.grid, self.subsamples, self.threshold = data, grid, subsamples, threshold
        self.instabilities: dict[float, float] = {}
        self.obstacle: str | None = None
        problem = grid.path_solver.problem
        self.noise = float(np.median(problem.variances)) / np.sqrt(len(subsamples[0]))
        """The standard error of a covariance in a subsample."""

    def run(self, verbose: int) -> None:
        """If the first step was so long that it left no stable graph with edges, cut it up."""
        alphas = self.grid.alphas
        self._descend(alphas, verbose)
        if self.grid.automatic and self.chosen[0] == alphas[0] and len(self.instabilities) > 1:
            self._descend(np.geomspace(alphas[0], alphas[1], _FINER_STEPS + 1)[1:-1], verbose)

    def _descend(self, alphas: np.ndarray, verbose: int) -> None:
        path_solver = self.grid.path_solver
        study = Study(self.data, replace(path_solver.options, n_jobs=1), path_solver.max_edges)
        n_threads = 1 if path_solver.options.verbose else self.data.fits_at_once()
        known: list[dict[float, Precision]] = [{} for _ in self.subsamples]
        # A round reads and screens every subsample again, but the densest fits cost the most. So
        # the first round takes the penalties that cannot be the last, and later ones a single
        # penalty.
        n_pairs = max(_stable_edges(self.threshold, path_solver.problem.size), LOOK_AHEAD)
        sure = alphas >= max(path_solver.screen.alpha_for(n_pairs), self.noise)
        length = max(np.count_nonzero(sure), 1)
        with progress(verbose, "StARS", len(alphas) * len(known), "fit") as bar:
            while len(alphas) and not self.obstacle:
                new, alphas, length = alphas[:length], alphas[length:], 1
                tasks = [(rows, new, own) for rows, own in zip(self.subsamples, known, strict=True)]
                outcomes = []
                for outcome in run_tasks(
                    fit_subsample, study, tasks, path_solver.options.n_jobs, n_threads
                ):
                    outcomes.append(outcome)
                    path_solver.tally.merge(outcome.tally)
                    bar.advance(len(new))
                shortest = min(outcomes, key=lambda outcome: len(outcome.edges))
                for index, alpha in enumerate(new[: len(shortest.edges)].tolist()):
                    if not self._record(alpha, [outcome.edges[index] for outcome in outcomes]):
                        return
                    bar.advance(0, f"alpha={alpha:.4g}: {self.instabilities[alpha]:.3g}")
                self.obstacle, known = shortest.obstacle, [outcome.known for outcome in outcomes]

    def _record(self, alpha: float, graphs: list[np.ndarray]) -> bool:
        """Whether to go on.

        True edges of equal strength enter together, so the instability can rise and fall again. It
        also falls as the graph fills up, but only once the penalty is lost in the noise.
        """
        frequencies = EdgeFrequencies.count(graphs, self.grid.path_solver.problem.size)
        first, last = not self.instabilities, next(reversed(self.instabilities.values()), 0.0)
        if last >= self.threshold and alpha < self.noise and alpha < min(self.instabilities):
            return False
        self.instabilities[alpha] = frequencies.instability
        if first or frequencies.instability < self.threshold:
            self.chosen = alpha, frequencies
        # A hump takes at least this many edges, each in half of the subsamples.
        may_pass = 4 * _stable_edges(self.threshold, frequencies.size) <= LOOK_AHEAD
        added = frequencies.shares.sum() - self.chosen[1].shares.sum()
        return frequencies.instability < self.threshold or (may_pass and added <= LOOK_AHEAD)

    def check_crossed(self) -> None:
        """Say why, if the threshold was not crossed below the chosen penalty."""
        alpha, threshold, grid = self.chosen[0], f"threshold={self.threshold:g}", self.grid
        instability, max_edges = self.instabilities[alpha], grid.path_solver.max_edges
        reached = (
            f"The instability is only {instability:.3g} at alpha={alpha:.4g}, under {threshold}"
        )
        if instability >= self.threshold:
            remedy = "Raise threshold" if grid.automatic else "Add larger values to alphas"
            warn(
                f"The instability is {instability:.3g} at the largest alpha, {alpha:.4g}, and so "
                f"has reached {threshold} already. {remedy}."
            )
        elif alpha > min(self.instabilities) or grid.path_solver.problem.size == 1:
            return
        elif self.obstacle and "max_edges" not in self.obstacle:
            warn(f"{reached}, but in one subsample {self.obstacle}")
        elif self.obstacle or (
            grid.automatic and grid.alphas[0] > alpha > 1.01 * SPAN * grid.alphas[0]
        ):
            raise ValueError(f"{reached}, and max_edges={max_edges} allows no less. {_INSTEAD}")
        else:
            remedy = below_the_grid(grid.path_solver.problem)
            warn(f"{reached}, and that is the smallest alpha. {remedy}")
