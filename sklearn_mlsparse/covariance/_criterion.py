"""The graphical lasso that chooses its penalty by an information criterion."""

from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_flags, check_number, check_option
from .._estimators.selection import search_grid, still_improving
from .._estimators.state import all_or_nothing
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.tasks import sending_once
from ._estimator import EPS
from ._model import GraphicalModel, warn_about_fits
from ._selection.criteria import MAX_ROUNDS, CriterionSearch, RefittedSearch
from ._selection.grid import Grid
from ._selection.search_setup import start_path, warn_about_grid


class MultilevelGraphicalLassoIC(GraphicalModel):
    """The graphical lasso, with the penalty that minimises EBIC, BIC or AIC along a path.

    For a model ``A`` with ``E`` edges, ``n`` samples and ``p`` features, the criterion is
    ``n (tr(S A) - logdet A) + c E``. The cost ``c`` of an edge is 2 for AIC, ``log n`` for BIC and
    ``log n + 4 gamma log p`` for EBIC. ``A`` is the penalised estimate, as in R's qgraph and huge,
    unless ``refit`` is set.

    Parameters
    ----------
    alphas : int or array-like, default=20
        The penalties, or the length of the grid of :func:`graphical_lasso_path`. That grid ends
        once the criterion has clearly turned, and grows while its last value is clearly the best. A
        warning says if the best of your own values is at an end.
    criterion : {"ebic", "bic", "aic"}, default="ebic"
        What to minimise.
    gamma : float, default=0.5
        EBIC's preference for sparse graphs. 0 gives BIC.
    refit : bool, default=False
        If True, each graph of the path is scored by its unpenalised maximum likelihood estimate,
        and the result is that estimate on the best graph. It has far fewer false edges. The search
        stops where the estimate ceases to exist or the criterion has clearly turned, on any grid.
    n_samples : int, default=None
        The number of samples behind a precomputed covariance.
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
        The fit of :class:`MultilevelGraphicalLasso` at ``alpha_``, or with ``refit`` the
        unpenalised fit on its graph. That fit's other attributes, from ``location_`` to
        ``history_``, are here too.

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
    >>> len(MultilevelGraphicalLassoIC(refit=True).fit(X).edges()["source"])
    19
    """

    def __init__(
        self,
        *,
        alphas: Any = 20,
        criterion: str = "ebic",
        gamma: float = 0.5,
        refit: bool = False,
        n_samples: int | None = None,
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
        self.criterion = criterion
        self.gamma = gamma
        self.refit = refit
        self.n_samples = n_samples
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
        """Score a path, and fit the best penalty.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples, or their covariance if ``covariance="precomputed"``.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 2 is a repeated row, also in the criterion's ``n``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_option("criterion", self.criterion, ("ebic", "bic", "aic"))
        check_number("gamma", self.gamma, 0)
        check_flags(refit=self.refit)
        with all_or_nothing(self), solver_arithmetic(), sending_once():
            _, path_solver = start_path(self, X, self.alphas, self.max_edges, sample_weight)
            problem = path_solver.problem
            if problem.n_samples is None:
                raise ValueError(
                    "With covariance='precomputed', the criterion needs n_samples: the number of "
                    "samples that the covariance was computed from."
                )
            grid = Grid(self.alphas, path_solver)
            cost = self._edge_cost(problem.n_samples, problem.size)
            search = (RefittedSearch if self.refit else CriterionSearch)(grid, cost, self.verbose)
            self.alphas_, scores = search_grid(
                grid.alphas, search.score, search.propose, MAX_ROUNDS, falling=True
            )
            self.criterion_, best = -scores[0], int(scores.argmax())
            self.alpha_ = float(self.alphas_[best])
            fitted, solution = search.result(self.alpha_)
            self._store(fitted, solution)
            improving, obstacle = still_improving(scores), search.obstacle
            warn_about_grid(grid, self.alphas_, best, improving, obstacle, solution.precision)
            warn_about_fits(path_solver, "search")
        return self

    def _edge_cost(self, n_samples: float, size: int) -> float:
        if self.criterion == "aic":
            return 2.0
        gamma = self.gamma if self.criterion == "ebic" else 0
        return float(np.log(n_samples) + 4 * gamma * np.log(size))
