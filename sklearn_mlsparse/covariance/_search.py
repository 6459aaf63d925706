"""The graphical lasso that chooses its penalty by cross-validation."""

from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._estimators.parameters import check_number, check_option
from .._estimators.selection import RULES, choose_penalty, split_counted, still_improving
from .._estimators.state import all_or_nothing
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.tasks import sending_once
from ._estimator import EPS
from ._model import GraphicalModel, warn_about_fits
from ._problem.training_data import TrainingData
from ._selection.cross_validation import CrossValidation, Fold
from ._selection.grid import Grid
from ._selection.search_setup import start_path, warn_about_grid


class MultilevelGraphicalLassoCV(GraphicalModel):
    """The graphical lasso, with the penalty that gives the best held-out likelihood.

    It replaces :class:`sklearn.covariance.GraphicalLassoCV`, and refines its grid in the same way.

    Parameters
    ----------
    alphas : int or array-like, default=4
        The penalties, or the number in each round of an automatic grid. The first round is the
        grid of :func:`graphical_lasso_path`. A warning says if the best of your own values is at
        an end.
    n_refinements : int, default=4
        The rounds of an automatic grid. Each after the first lies between the neighbours of the
        best penalty so far, or below it if it is the smallest. A round on its way down ends once
        the score has clearly turned. With over 160 features and more than one round, penalties are
        added on the way down so that alpha never more than halves. In the first round, that takes
        the place of one refinement. A refinement there may need only one side of the best.
    cv : int, cross-validation generator or iterable, default=None
        The folds. None means 5, and an integer means consecutive folds. They cover the rows that
        have a positive weight and an observed value.
    rule : {"best", "one_standard_error"}, default="best"
        Take the best mean score, or the largest alpha within a standard error of it.
    max_edges : "auto", int or None, default="auto"
        The search goes no further than models with this many edges. ``"auto"`` is 125,000 or five
        for each feature, whichever is more. None sets no limit.
    covariance : None, default=None
        Must be None, because folds need samples.
    warm_start : bool, default=False
        Has no effect: each fit of the search starts from its neighbours.
    verbose : bool or int, default=False
        Show a progress bar. From 2 on, show each fit's as well.
    n_jobs : int, default=None
        joblib workers for the folds, and for the final fit. Without it the folds share the cores.
    penalize_diagonal, penalty_weights, standardize, missing, assume_centered
        The problem, as in :class:`MultilevelGraphicalLasso`.
    solver, acceleration, block_size, tol, max_iter, max_memory, random_state, mode, enet_tol, eps
        How each fit is made, as in :class:`MultilevelGraphicalLasso`. The search stops before a
        model that needs more memory, and one warning covers all fits that need more iterations.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    cv_results_ : dict of ndarray
        ``alphas``, falling, and their ``split0_test_score`` and so on, ``mean_test_score`` and
        ``std_test_score``. A penalty that some fold could not fit is left out. As in scikit-learn a
        last row, which is never chosen, scores the unpenalised model; it is there if every fold has
        one, with up to 1,024 features and no weights.
    sparse_precision_ : scipy.sparse.csr_array of shape (n_features, n_features)
        The fit of :class:`MultilevelGraphicalLasso` at ``alpha_``. Its other attributes, from
        ``location_`` to ``history_``, are here too.

    See Also
    --------
    MultilevelGraphicalLassoIC : Chooses a sparser graph, from a single path.

    Examples
    --------
    >>> from sklearn_mlsparse import MultilevelGraphicalLassoCV
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, _ = make_chain_graph(200, 20, random_state=0)
    >>> round(MultilevelGraphicalLassoCV().fit(X).alpha_, 2)
    0.06
    """

    def __init__(
        self,
        *,
        alphas: Any = 4,
        n_refinements: int = 4,
        cv: Any = None,
        rule: str = "best",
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
        self.n_refinements = n_refinements
        self.cv = cv
        self.rule = rule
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

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None, **params: Any) -> Self:
        """Score the penalties on each fold, and fit all the samples at the chosen one.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        y : array-like of shape (n_samples,), default=None
            Only passed to the splitter.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 2 is a repeated row, in the fits and in the scores.
        **params : dict
            Metadata for the splitter, such as ``groups``. It needs
            ``sklearn.set_config(enable_metadata_routing=True)``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_number("n_refinements", self.n_refinements, 1, integer=True)
        check_option("rule", self.rule, RULES)
        if self.covariance is not None:
            raise ValueError(
                f"Cross-validation needs samples, so covariance must be None; got "
                f"{self.covariance!r}. For a precomputed covariance use MultilevelGraphicalLassoIC."
            )
        with all_or_nothing(self), solver_arithmetic(), sending_once():
            data, path_solver = start_path(self, X, self.alphas, self.max_edges, sample_weight)
            folds = self._folds(data, y, params)
            grid = Grid(self.alphas, path_solver)
            search = CrossValidation(data, grid, folds)
            search.run(self.n_refinements if grid.automatic else 1, self.verbose)
            self.alpha_ = float(search.alphas[choose_penalty(search.scores, self.rule)])
            self.cv_results_ = search.results()
            path_solver.tally.merge(search.tally)
            solution = path_solver.solve(self.alpha_)
            self._store(path_solver.problem, solution)
            best, improving = choose_penalty(search.scores, "best"), still_improving(search.scores)
            warn_about_grid(
                grid, search.alphas, best, improving, search.obstacle, solution.precision
            )
            warn_about_fits(path_solver, "search")
        return self

    def _folds(self, data: TrainingData, y: Any, params: dict[str, Any]) -> list[Fold]:
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params)["splitter"]["split"]
        elif params:
            raise ValueError(
                f"Passing {', '.join(params)} to fit needs metadata routing: call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        rows = data.counted(np.arange(data.X.shape[0]))
        folds = split_counted(check_cv(self.cv, y, classifier=False), data.X, y, rows, **params)
        if not folds:
            raise ValueError(
                "cv gave no folds with a test sample that counts. A generator of splits can be "
                "used only once."
            )
        if any(len(train) < 2 for train, _ in folds):
            raise ValueError(
                "Each fold needs two training samples, and cv gave one with fewer, from "
                f"n_samples={len(rows)}. Samples with no weight or no observed value do not count. "
                "Use other folds, or more samples."
            )
        return folds

    def get_metadata_routing(self) -> MetadataRouter:
        """Return where metadata goes: to the splitter, and ``sample_weight`` to the search itself.

        Returns
        -------
        routing : MetadataRouter
            The routes.
        """
        uses = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=self.cv, method_mapping=uses)
