"""The graphical lasso that chooses its penalty by the stability of its graph."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from .._estimators.parameters import check_number, with_parameters
from .._estimators.state import fitting
from ._model import GraphicalModel, warn_about_fits
from ._selection.grid import Grid
from ._selection.search_setup import start_path
from ._selection.stability import StabilitySearch, draw_subsamples


@with_parameters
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

    _: KW_ONLY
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
        with fitting(self):
            data, path_solver = start_path(self, X, self.alphas, self.max_edges, sample_weight)
            seed = path_solver.options.seed
            subsamples = draw_subsamples(data, self.n_subsamples, self.subsample_size, seed)
            search = StabilitySearch(data, path_solver, subsamples, self.threshold)
            search.run(Grid(self.alphas, path_solver), self.verbose)
            self.alphas_ = np.array(sorted(search.instabilities, reverse=True))
            self.instability_ = np.array([search.instabilities[alpha] for alpha in self.alphas_])
            self.alpha_, self.edge_frequency_ = search.alpha, search.frequencies.to_csr()
            self.edge_frequency_.eliminate_zeros()
            self._store(path_solver.problem, path_solver.solve(self.alpha_), self.alpha_)
            warn_about_fits(path_solver, "search")
        return self
