"""The graphical lasso that chooses its penalty by an information criterion."""

from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_number, check_option
from .._estimators.selection import still_improving
from .._estimators.state import all_or_nothing
from .._reporting.progress import progress
from .._runtime.tasks import sending_once
from .._runtime.threads import serial_blas
from ._estimator import EPS
from ._model import GraphicalModel, warn_unconverged
from ._problem.component import Solution
from ._problem.problem import Problem
from ._problem.training_data import TrainingData
from ._selection.grid import SPAN, Grid
from ._selection.search_setup import no_room, start_path, warn_about_grid

_MAX_EXTENSIONS = 4
_EXTENSION_SPAN = 0.1


class MultilevelGraphicalLassoIC(GraphicalModel):
    """The graphical lasso, with the penalty that minimises EBIC, BIC or AIC along a path.

    For a model ``A`` with ``E`` edges, ``n`` samples and ``p`` features, the criterion is
    ``n (tr(S A) - logdet A) + c E``. The cost ``c`` of an edge is 2 for AIC, ``log n`` for BIC and
    ``log n + 4 gamma log p`` for EBIC. ``A`` is the penalised estimate, as in R's qgraph and huge.

    Parameters
    ----------
    alphas : int or array-like, default=20
        The penalties, or the length of the grid of :func:`graphical_lasso_path`. That grid grows
        while its last value is clearly the best. A warning says if the best of your own values is
        at an end.
    criterion : {"ebic", "bic", "aic"}, default="ebic"
        What to minimise.
    gamma : float, default=0.5
        EBIC's preference for sparse graphs. 0 gives BIC.
    n_samples : int, default=None
        The number of samples behind a precomputed covariance.
    max_edges : "auto", int or None, default="auto"
        The search goes no further than models with this many edges. ``"auto"`` is 125,000 or five
        for each feature, whichever is more. None sets no limit.
    penalize_diagonal : bool, default=False
        False is scikit-learn's problem, and True the paper's.
    penalty_weights : array-like of shape (n_features, n_features) or tuple, default=None
        Multipliers of alpha, as in :class:`MultilevelGraphicalLasso`.
    covariance : {None, "precomputed"}, default=None
        With ``"precomputed"``, ``fit`` takes ``S`` in place of samples, and needs ``n_samples``.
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
        joblib workers for the screen and the components.
    random_state : int, RandomState instance or None, default=None
        Seeds the solver. None gives the same result each time.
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
        The penalties that were fitted, falling.
    criterion_ : ndarray of shape (n_alphas,)
        The criterion at each.
    sparse_precision_ : scipy.sparse.csr_array of shape (n_features, n_features)
        The fit of :class:`MultilevelGraphicalLasso` at ``alpha_``. Its other attributes, from
        ``location_`` to ``history_``, are here too.

    See Also
    --------
    MultilevelGraphicalLassoCV : Chooses the model that predicts best, which is denser.

    Examples
    --------
    >>> from sklearn_mlsparse import MultilevelGraphicalLassoIC
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, _ = make_chain_graph(1000, 20, correlation=0.3, random_state=0)
    >>> len(MultilevelGraphicalLassoIC().fit(X).edges()["source"])
    23
    """

    def __init__(
        self,
        *,
        alphas: Any = 20,
        criterion: str = "ebic",
        gamma: float = 0.5,
        n_samples: int | None = None,
        max_edges: int | str | None = "auto",
        penalize_diagonal: bool = False,
        penalty_weights: Any = None,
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
        self.criterion = criterion
        self.gamma = gamma
        self.n_samples = n_samples
        self.max_edges = max_edges
        self.penalize_diagonal = penalize_diagonal
        self.penalty_weights = penalty_weights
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Score a path, and fit the best penalty.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples, or their covariance if ``covariance="precomputed"``.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_option("criterion", self.criterion, ("ebic", "bic", "aic"))
        check_number("gamma", self.gamma, 0)
        with all_or_nothing(self), serial_blas(), sending_once():
            data, path_solver = start_path(self, X, self.alphas, self.max_edges)
            n_samples = self._count_samples(data)
            if data.precomputed:
                path_solver.singular = (
                    n_samples - (not data.assume_centered) < path_solver.problem.size
                )
            grid = Grid(self.alphas, path_solver)
            self.alphas_, self.criterion_ = self._search(grid, n_samples)
            best = int(self.criterion_.argmin())
            self.alpha_ = float(self.alphas_[best])
            solution = path_solver.solve(self.alpha_)
            self._store(path_solver.problem, solution)
        improving = still_improving(-self.criterion_[None])
        warn_about_grid(
            grid, self.alphas_, best, improving, path_solver.obstacle, solution.precision
        )
        if path_solver.tally.n_failed:
            warn_unconverged(
                path_solver.tally.optimality,
                path_solver.options,
                path_solver.tally.subject("search"),
            )
        return self

    def _count_samples(self, data: TrainingData) -> int:
        if self.n_samples is None:
            if data.precomputed:
                raise ValueError(
                    "With covariance='precomputed', the criterion needs n_samples: the number of "
                    "samples that the covariance was computed from."
                )
            return data.X.shape[0]
        check_number("n_samples", self.n_samples, 2, integer=True)
        if not data.precomputed and self.n_samples != data.X.shape[0]:
            raise ValueError(
                f"n_samples={self.n_samples}, but X has {data.X.shape[0]} samples. It is only "
                "for covariance='precomputed'; otherwise leave it as None."
            )
        return int(self.n_samples)

    def _edge_cost(self, n_samples: int, size: int) -> float:
        if self.criterion == "aic":
            return 2.0
        gamma = self.gamma if self.criterion == "ebic" else 0
        return float(np.log(n_samples) + 4 * gamma * np.log(size))

    def _search(self, grid: Grid, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The penalties that were fitted, after any extension, and the criterion at each."""
        path_solver, alphas = grid.path_solver, grid.alphas
        cost = self._edge_cost(n_samples, path_solver.problem.size)
        values: list[float] = []
        for extension in range(_MAX_EXTENSIONS + 1):
            new = alphas[len(values) :]
            with progress(self.verbose, "Path", len(new), "penalty") as bar:
                for solution in path_solver.follow(new, spare_first=not values):
                    n_edges = len(solution.precision.values)
                    values.append(
                        n_samples * _misfit(path_solver.problem, solution) + cost * n_edges
                    )
                    alpha = alphas[len(values) - 1]
                    bar.advance(1, f"alpha={alpha:.4g}: {n_edges} edges, {values[-1]:.6g}")
            # Where S is singular the likelihood grows without end as alpha falls, so a criterion
            # that is still falling at the usual end of the grid has no minimum to find.
            span = SPAN * alphas[0] / alphas[-1] if grid.automatic and path_solver.singular else 0.0
            hopeful = grid.automatic and span < 0.99 and still_improving(-np.array([values]))
            if path_solver.obstacle or not hopeful or extension == _MAX_EXTENSIONS:
                break
            lower = grid.further(alphas[-1], n_edges, max(span, _EXTENSION_SPAN))
            if lower is None:
                path_solver.obstacle = no_room(n_edges, path_solver)
                break
            n_steps = round(np.log(lower / alphas[-1]) / np.log(alphas[1] / alphas[0]))
            steps = np.geomspace(alphas[-1], lower, 1 + np.clip(n_steps, 1, len(grid.alphas)))
            alphas = np.append(alphas, steps[1:])
        return alphas[: len(values)], np.array(values)


def _misfit(problem: Problem, solution: Solution) -> float:
    """``tr(S A) - logdet A``."""
    rows, columns, values, diagonal = solution.precision.scaled(np.sqrt(problem.variances))
    trace = diagonal.sum() + 2 * problem.source.entries(rows, columns) @ values
    return float(trace - solution.checks[-1].logdet)
