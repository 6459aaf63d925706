"""The graphical lasso that chooses its penalty by the stability of its graph."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_number
from .._estimators.state import all_or_nothing
from .._reporting.messages import warn
from .._reporting.progress import progress
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.tasks import run_tasks, sending_once
from ._estimator import EPS
from ._linalg.precision import Precision
from ._model import GraphicalModel, warn_about_fits
from ._problem.training_data import TrainingData, require_samples
from ._selection.folds import Study
from ._selection.grid import SPAN, Grid
from ._selection.search_setup import start_path
from ._selection.subsamples import EdgeFrequencies, Subsample, draw_subsamples, fit_subsample

_INSTEAD = (
    "The instability is a mean over all pairs, so with many features only a very dense graph is "
    "unstable. Use MultilevelGraphicalLassoIC(refit=True), or a lower threshold, or raise "
    "max_edges."
)


class MultilevelGraphicalLassoStARS(GraphicalModel):
    """The graphical lasso, with the smallest penalty whose graph is stable under subsampling.

    This is the stability approach to regularisation selection of Liu, Roeder and Wasserman, as in
    R's huge. A pair that is an edge in a share ``f`` of the subsamples has the instability
    ``4 f (1 - f)``. The search goes down the penalties until the mean of that over all pairs
    reaches ``threshold``, and fits all the samples at the penalty before.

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
        for each feature, whichever is more. None sets no limit.
    penalize_diagonal : bool, default=False
        False is scikit-learn's problem, and True the paper's.
    penalty_weights : array-like of shape (n_features, n_features) or tuple, default=None
        Multipliers of alpha, as in :class:`MultilevelGraphicalLasso`.
    standardize : bool, default=False
        If True, alpha is on the scale of correlations. Results stay in the data's units.
    missing : {"raise", "em"}, default="raise"
        With ``"em"``, the fit uses the observed entries of each row.
    covariance : None, default=None
        Must be None, because subsamples need samples.
    solver : {"auto", "bcd", "dense"}, default="auto"
        As in :class:`MultilevelGraphicalLasso`.
    acceleration : {"multilevel", "continuation", "divide_and_conquer", None}, default="multilevel"
        The schedule for ``"bcd"``.
    block_size : int, default=256
        Columns in each block of ``"bcd"``.
    tol : float, default=1e-4
        The bound on each fit's optimality.
    max_iter : int, default=100
        The most cycles or sweeps in each fit. One warning covers all fits that need more.
    max_memory : "auto" or int, default="auto"
        Working memory in bytes for each process. The search stops before a model that needs more.
    assume_centered : bool, default=False
        If True the data is not centred.
    warm_start : bool, default=False
        Has no effect: each fit of the search starts from its neighbours.
    verbose : bool or int, default=False
        Show a progress bar. From 2 on, show each fit's as well.
    n_jobs : int, default=None
        joblib workers for the subsamples, and for the final fit. Without it, each core of this
        machine takes one subsample at a time. The result does not depend on it.
    random_state : int, RandomState instance or None, default=None
        Seeds the subsamples and the solver. None gives the same result each time.
    mode : {"cd", "lars"}, default="cd"
        Has no effect. It is accepted so that calls written for scikit-learn run.
    enet_tol : float, default=1e-4
        Has no effect, like ``mode``.
    eps : float, default=2.22e-16
        Has no effect, like ``mode``.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    alphas_ : ndarray of shape (n_alphas,)
        The falling penalties, down to the first whose instability reached ``threshold``.
    instability_ : ndarray of shape (n_alphas,)
        The instability at each.
    edge_frequency_ : scipy.sparse.csr_array of shape (n_features, n_features)
        For each pair, the share of the subsamples in which it is an edge at ``alpha_``.
    sparse_precision_ : scipy.sparse.csr_array of shape (n_features, n_features)
        The fit of :class:`MultilevelGraphicalLasso` at ``alpha_``. Its other attributes, from
        ``location_`` to ``history_``, are here too.

    See Also
    --------
    MultilevelGraphicalLassoIC : With ``refit=True``, chooses a graph with fewer false edges.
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

    def __init__(
        self,
        *,
        alphas: Any = 20,
        threshold: float = 0.1,
        n_subsamples: int = 20,
        subsample_size: int | float | str = "auto",
        max_edges: int | str | None = "auto",
        penalize_diagonal: bool = False,
        penalty_weights: Any = None,
        standardize: bool = False,
        missing: str = "raise",
        covariance: str | None = None,
        solver: str = "auto",
        acceleration: str | None = "multilevel",
        block_size: int = 256,
        tol: float = 1e-4,
        max_iter: int = 100,
        max_memory: int | str = "auto",
        assume_centered: bool = False,
        warm_start: bool = False,
        verbose: int = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        mode: str = "cd",
        enet_tol: float = 1e-4,
        eps: float = EPS,
    ) -> None:
        self.alphas = alphas
        self.threshold = threshold
        self.n_subsamples = n_subsamples
        self.subsample_size = subsample_size
        self.max_edges = max_edges
        self.penalize_diagonal = penalize_diagonal
        self.penalty_weights = penalty_weights
        self.standardize = standardize
        self.missing = missing
        self.covariance = covariance
        self.solver = solver
        self.acceleration = acceleration
        self.block_size = block_size
        self.tol = tol
        self.max_iter = max_iter
        self.max_memory = max_memory
        self.assume_centered = assume_centered
        self.warm_start = warm_start
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.mode = mode
        self.enet_tol = enet_tol
        self.eps = eps

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the subsamples at falling penalties, and all the samples at the last stable one.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples. A feature that is constant in a subsample is unconnected there.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 2 is a repeated row, and each repeat is drawn on its own. Unless all the
            weights are whole numbers, rows are drawn instead, and keep their weights.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_number("threshold", self.threshold, 0, 1, above=True)
        check_number("n_subsamples", self.n_subsamples, 2, integer=True)
        require_samples(self, "Subsampling")
        with all_or_nothing(self), solver_arithmetic(), sending_once():
            data, path_solver = start_path(self, X, self.alphas, self.max_edges, sample_weight)
            seed = path_solver.options.seed
            subsamples = draw_subsamples(data, self.n_subsamples, self.subsample_size, seed)
            search = _Search(data, Grid(self.alphas, path_solver), self.threshold)
            if search.out_of_reach:  # Said now, because the search will take long.
                warn(
                    f"The instability cannot reach threshold={self.threshold:g} within max_edges="
                    f"{path_solver.max_edges}, so alpha_ will be the smallest alpha tried. "
                    f"{_INSTEAD}"
                )
            search.run(subsamples, self.verbose)
            self.instability_ = np.array(search.instabilities)
            self.alphas_ = search.grid.alphas[: len(self.instability_)]
            self.alpha_, frequencies = search.chosen
            self.edge_frequency_ = frequencies.to_csr()
            self._store(path_solver.problem, path_solver.solve(self.alpha_))
            search.warn_unless_crossed()
            warn_about_fits(path_solver, "search")
        return self


class _Search:
    """Takes all the subsamples down the grid together, a round of penalties at a time."""

    chosen: tuple[float, EdgeFrequencies]
    """The last stable penalty so far, or the first of all, and its edges."""

    def __init__(self, data: TrainingData, grid: Grid, threshold: float) -> None:
        self.data, self.grid, self.threshold = data, grid, threshold
        self.instabilities: list[float] = []
        self.obstacle: str | None = None
        size = grid.path_solver.problem.size
        self.n_stable_edges = threshold / 4 * size * (size - 1) / 2
        """Graphs with fewer edges than this are stable, even if no two share an edge."""

        self.out_of_reach = grid.path_solver.max_edges < self.n_stable_edges

    @property
    def crossed(self) -> bool:
        return bool(self.instabilities) and self.instabilities[-1] >= self.threshold

    def run(self, subsamples: list[Subsample], verbose: int) -> None:
        path_solver, alphas = self.grid.path_solver, self.grid.alphas
        study = Study(self.data, replace(path_solver.options, n_jobs=1), path_solver.max_edges)
        n_threads = 1 if path_solver.options.verbose else self.data.fits_at_once()
        known: list[dict[float, Precision]] = [{} for _ in subsamples]
        # A round reads and screens every subsample again, but the densest fits cost the most. So
        # the first round takes the penalties that cannot be the last, and later ones a single
        # penalty.
        length = max(
            np.count_nonzero(alphas >= path_solver.screen.alpha_for(self.n_stable_edges)), 1
        )
        with progress(verbose, "StARS", len(alphas) * len(subsamples), "fit") as bar:
            while len(self.instabilities) < len(alphas) and not (self.crossed or self.obstacle):
                new = alphas[len(self.instabilities) :][:length]
                tasks = [(rows, new, start) for rows, start in zip(subsamples, known, strict=True)]
                outcomes = []
                for outcome in run_tasks(
                    fit_subsample, study, tasks, path_solver.options.n_jobs, n_threads
                ):
                    outcomes.append(outcome)
                    path_solver.tally.merge(outcome.tally)
                    bar.advance(len(new))
                shortest = min(outcomes, key=lambda outcome: len(outcome.edges))
                for index, alpha in enumerate(new[: len(shortest.edges)].tolist()):
                    if not self.crossed:
                        self._record(alpha, [outcome.edges[index] for outcome in outcomes])
                        bar.advance(
                            0, f"alpha={alpha:.4g}: instability {self.instabilities[-1]:.3g}"
                        )
                self.obstacle = shortest.obstacle
                known, length = [outcome.known for outcome in outcomes], 1

    def _record(self, alpha: float, graphs: list[np.ndarray]) -> None:
        frequencies = EdgeFrequencies.count(graphs, self.grid.path_solver.problem.size)
        self.instabilities.append(frequencies.instability)
        if len(self.instabilities) == 1 or not self.crossed:
            self.chosen = alpha, frequencies

    def warn_unless_crossed(self) -> None:
        """Say why, if the threshold was not crossed between two penalties."""
        alpha, threshold, grid = self.chosen[0], f"threshold={self.threshold:g}", self.grid
        reached = (
            f"The instability is only {self.instabilities[-1]:.3g} at alpha={alpha:.4g}, under"
        )
        if self.crossed and len(self.instabilities) == 1:
            remedy = "Raise threshold" if grid.automatic else "Add larger values to alphas"
            warn(
                f"The instability is {self.instabilities[0]:.3g} at the largest alpha, "
                f"{alpha:.4g}, and so has reached {threshold} already. {remedy}."
            )
        elif self.crossed or self.out_of_reach or not self.n_stable_edges:
            return
        elif self.obstacle:
            warn(f"{reached} {threshold}, but in one subsample {self.obstacle} {_INSTEAD}")
        elif grid.automatic and alpha > 1.01 * SPAN * grid.alphas[0]:
            limit = f"max_edges={grid.path_solver.max_edges}"
            warn(f"{reached} {threshold}, but the grid ends there, near {limit}. {_INSTEAD}")
        else:
            warn(
                f"{reached} {threshold}, and that is the smallest alpha. Add smaller values to "
                f"alphas."
            )
