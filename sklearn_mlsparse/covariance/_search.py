"""The graphical lasso that chooses its penalty by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from .._estimators.parameters import check_number, check_option, with_parameters
from .._estimators.routing import routed
from .._estimators.selection import RULES, choose_penalty
from .._estimators.state import fitting
from .._reporting.messages import name_columns, warn
from ._estimator import EPS
from ._model import GraphicalModel, warn_about_fits
from ._selection.cross_validation import CrossValidation
from ._selection.folds import make_folds, rare_columns
from ._selection.grid import Grid
from ._selection.search_setup import start_path


@with_parameters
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
        best penalty so far, or below it if it is the smallest. Penalties that clearly cannot be the
        best are not scored. Where ``max_edges`` shortens the first round, the search instead goes
        down until the score levels off, and then scores its estimated peak up to so many times.
    cv : int, cross-validation generator or iterable, default=None
        The folds. None means 5, and an integer means consecutive folds. They cover the rows that
        have a positive weight and an observed value. The counts of a table are dealt into them.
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
        one, with up to 1,024 features and no weights. The scores leave out any column that has one
        value in all but 9 rows and in 95% of them, since those few rows would decide the search.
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

    _: KW_ONLY
    alphas: Any = 4
    n_refinements: int = 4
    cv: Any = None
    rule: str = "best"
    max_edges: int | str | None = "auto"
    covariance: str | None = None
    warm_start: bool = False
    mode: str = "cd"
    enet_tol: float = 1e-4
    eps: float = EPS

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
        with fitting(self):
            data, path_solver = start_path(self, X, self.alphas, self.max_edges, sample_weight)
            params = routes["splitter"]["split"] if (routes := routed(self, "fit", params)) else {}
            folds = make_folds(data, self.cv, y, params, path_solver.options.seed)
            grid, rare = Grid(self.alphas, path_solver), rare_columns(data, folds)
            scored = data.without(rare) if 0 < rare.sum() <= len(rare) - 2 else data
            search = CrossValidation(scored, grid, folds, self.rule)
            search.run(self.n_refinements, self.verbose)
            self.alpha_ = float(search.alphas[choose_penalty(search.scores, self.rule)])
            self.cv_results_ = search.results()
            solution = path_solver.solve(self.alpha_)
            self._store(path_solver.problem, solution, self.alpha_)
            search.warn_about_grid(solution.precision)
            if scored is data and rare.any():
                columns = name_columns(np.flatnonzero(rare), data.names)
                warn(
                    f"X has one value in nearly all rows of {columns}. Folds cannot judge such "
                    "columns, and may choose far too large an alpha. Drop or merge them."
                )
            warn_about_fits(path_solver, "search")
        return self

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
