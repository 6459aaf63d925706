"""The graphical lasso that chooses its penalty by an information criterion."""

from dataclasses import KW_ONLY, replace
from numbers import Real
from typing import Any, Self

from .._estimators.parameters import check_flags, check_number, check_option, with_parameters
from .._estimators.state import fitting
from ._model import GraphicalModel, warn_about_fits
from ._problem.problem import refuse_constant
from ._selection.adaptive import adaptive_path, adaptive_search, without_chance_edges
from ._selection.copies import without_redundant
from ._selection.criteria import Criterion, CriterionSearch, RefittedSearch
from ._selection.grid import Grid, is_automatic
from ._selection.neighbours import Rows
from ._selection.path_solver import PathSolver
from ._selection.sample_size import sample_size
from ._selection.search_setup import start_path, warn_about_grid


@with_parameters
class MultilevelGraphicalLassoIC(GraphicalModel):
    """The graph that minimises EBIC, BIC or AIC, with unshrunk estimates of its edges.

    For a model ``A`` with ``E`` edges, ``n`` samples and ``p`` features, the criterion is
    ``n (tr(S A) - logdet A) + c E``. The cost ``c`` of an edge is 2 for AIC, ``log n`` for BIC and
    ``log n + 4 gamma log p`` for EBIC. The graphical lasso proposes the graphs, and each is scored
    without its penalty. See :ref:`choosing_the_penalty`.

    Parameters
    ----------
    alphas : int or array-like, default=20
        The penalties, or the length of the grid of :func:`graphical_lasso_path`. That grid ends
        once the criterion has clearly turned. With ``refit`` it is extended while it has not, and
        refined around the best. A warning says if the best of your own values is at an end.
    criterion : {"ebic", "bic", "aic"}, default="ebic"
        What to minimise.
    gamma : float, default=0.5
        EBIC's preference for sparse graphs. 0 gives BIC.
    refit : bool, default=True
        Score each graph by its unpenalised maximum likelihood estimate, and return that estimate
        for the best. False scores and returns the penalised estimate, which with ``alphas=100`` is
        qgraph's ``EBICglasso``.
    adaptive : "auto" or bool, default="auto"
        Weigh the penalty of each pair by one over its size in a first fit, which lets far fewer
        false edges in. With ``refit``, edges that rest on a few rows are then dropped. ``"auto"``
        is True with ``refit`` and an automatic grid.
    n_samples : None, float or "bartlett", default=None
        The ``n`` of the criterion. None is the number of rows or, with weights, Kish's
        ``(sum w)^2 / sum w^2``. Give ``w.sum()`` for weights that are counts. ``"bartlett"`` is the
        effective size of a time series. A precomputed covariance needs a number.
    max_edges : "auto", int or None, default="auto"
        The search goes no further than models with this many edges. ``"auto"`` is 125,000 or five
        for each feature, whichever is more. None sets no limit.
    standardize : bool, default=True
        If True, alpha is on the scale of correlations. Results stay in the data's units. An
        adaptive search never depends on the units.
    covariance : {None, "precomputed"}, default=None
        With ``"precomputed"``, ``fit`` takes ``S`` in place of samples.
    verbose : bool or int, default=False
        Show a progress bar. From 2 on, show each fit's as well.
    penalize_diagonal, penalty_weights, missing, assume_centered
        As in :class:`MultilevelGraphicalLasso`.
    solver, acceleration, block_size, tol, max_iter, max_memory, n_jobs, random_state
        As in :class:`MultilevelGraphicalLasso`, for each fit.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty. In an adaptive search it multiplies the pairs' weights.
    alphas_ : ndarray of shape (n_alphas,)
        The penalties that were fitted, falling.
    criterion_ : ndarray of shape (n_alphas,)
        The criterion at each.
    n_samples_ : float
        The ``n`` that was used.
    sparse_precision_ : scipy.sparse.csr_array of shape (n_features, n_features)
        The estimate. The other attributes of :class:`MultilevelGraphicalLasso`, from ``location_``
        to ``history_``, are here too.

    See Also
    --------
    MultilevelGraphicalLassoCV : Chooses the model that predicts best, which is denser.

    Examples
    --------
    >>> from sklearn_mlsparse import MultilevelGraphicalLassoIC
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, _ = make_chain_graph(1000, 20, correlation=0.3, random_state=0)  # 19 edges.
    >>> len(MultilevelGraphicalLassoIC().fit(X).edges()["source"])
    19
    """

    _: KW_ONLY
    alphas: Any = 20
    criterion: str = "ebic"
    gamma: float = 0.5
    refit: bool = True
    adaptive: bool | str = "auto"
    n_samples: float | str | None = None
    max_edges: int | str | None = "auto"
    standardize: bool = True
    covariance: str | None = None

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Score a path, and fit the best model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples, or their covariance if ``covariance="precomputed"``.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Relative weights of the rows. Their scale does not matter: see ``n_samples``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_option("criterion", self.criterion, ("ebic", "bic", "aic"))
        check_number("gamma", self.gamma, 0)
        check_flags(refit=self.refit)
        if not (isinstance(self.adaptive, str) and self.adaptive == "auto"):
            check_flags(adaptive=self.adaptive)
        with fitting(self):
            self._search(X, sample_weight)
        return self

    def _search(self, X: Any, sample_weight: Any) -> None:
        data, path_solver = start_path(self, X, self.alphas, self.max_edges, sample_weight)
        problem, samples = path_solver.problem, None if data.precomputed else data.samples()
        self.n_samples_ = sample_size(self.n_samples, samples)
        criterion = Criterion.of(self, self.n_samples_, problem.size)
        if isinstance(self.n_samples, Real):  # As after taking out confounds.
            rank = min(problem.rank, self.n_samples_ - (not self.assume_centered))
            problem = replace(problem, rank=rank)
        if self.refit:
            refuse_constant(problem.variances == 0, problem.names)
        adaptive = self.adaptive
        if adaptive == "auto":
            adaptive = self.refit and is_automatic(self.alphas)
        problem = without_redundant(problem, path_solver.options)
        problem = problem.on_correlations() if adaptive else problem
        path_solver = PathSolver(problem, path_solver.options, path_solver.max_edges)

        search: CriterionSearch
        if adaptive and self.refit:
            search = adaptive_search(path_solver, self.alphas, criterion, self.verbose)
            graph = search.graphs[search.best]
            if samples is not None:
                rows = Rows.of(samples, problem, graph)
                graph = without_chance_edges(problem, graph, rows, criterion)
            fitted, solution = search.result(graph)
        else:
            path = adaptive_path(path_solver, criterion) if adaptive else path_solver
            kind = RefittedSearch if self.refit else CriterionSearch
            search = kind(Grid(self.alphas, path), criterion, self.verbose)
            search.run()
            fitted, solution = search.result()
        self._store(fitted, solution, search.best)
        self.alpha_, self.alphas_, self.criterion_ = search.best, search.alphas, search.values
        best, improving = int(self.criterion_.argmin()), search.may_improve()
        warn_about_grid(
            search.grid, self.alphas_, best, improving, search.obstacle, solution.precision
        )
        warn_about_fits(path_solver, "search")
