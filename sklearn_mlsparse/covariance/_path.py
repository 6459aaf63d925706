"""The regularisation path."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._estimators.labels import keep_labels
from .._reporting.messages import warn
from .._reporting.progress import progress
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.memory import format_bytes
from .._runtime.tasks import sending_once
from ._estimator import MultilevelGraphicalLasso
from ._linalg.precision import Precision
from ._model import warn_about_fits
from ._problem.component import Check, Solution
from ._problem.likelihood import moments_of
from ._selection.grid import Grid
from ._selection.search_setup import start_path


class GraphicalPath(Bunch):
    """The result of :func:`graphical_lasso_path`. Its keys have an entry for each model."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)  # A Bunch would drop the attributes that are not keys.

    def model(self, i: int) -> MultilevelGraphicalLasso:
        """Return the estimator that is fitted at ``alphas[i]``. Its ``history_`` is empty."""
        model = MultilevelGraphicalLasso(float(self.alphas[i]), **self.params)
        (location, variances), check, solver = self._fits[i]
        precision, n_iter = Precision.from_sparse(self.precisions[i]), int(self.n_iter[i])
        solution = Solution(precision, [Check(*check)], True, n_iter, solver=solver)
        model._keep(solution, location.copy(), variances)
        model.n_features_in_ = precision.size
        keep_labels(model, self.feature_names)
        return model


def graphical_lasso_path(
    X: Any,
    *,
    alphas: Any = 20,
    max_edges: int | str | None = "auto",
    sample_weight: Any = None,
    **params: Any,
) -> Bunch:
    """Fit the graphical lasso at a sequence of penalties.

    The fits share a screen, and each starts from the ones before it. Each meets ``tol`` as a fit
    on its own does. The path stops early, with a warning, before a model that passes ``max_edges``
    or ``max_memory``, or that does not exist.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The samples, or their covariance if ``covariance="precomputed"``.
    alphas : int or array-like, default=20
        The penalties, or the length of a geometric grid. That grid starts at the smallest alpha
        that gives no penalised edge. It ends at a hundredth of that, or sooner, where about
        ``max_edges`` covariances exceed the penalty.
    max_edges : "auto", int or None, default="auto"
        The most edges in a model. ``"auto"`` is 125,000 or five for each feature, whichever is
        more, so it never binds with up to 500 features. None sets no limit.
    sample_weight : array-like of shape (n_samples,), default=None
        A weight of 2 is a repeated row.
    **params : dict
        Any parameter of :class:`MultilevelGraphicalLasso` but ``alpha``.

    Returns
    -------
    path : Bunch
        With one entry for each model, in order of falling alpha:

        - ``alphas``, an array;
        - ``precisions``, a list of :class:`scipy.sparse.csr_array`;
        - ``optimality``, ``error_bound`` and ``n_iter``, arrays of the estimator's attributes.

        ``path.model(i)`` is a fitted estimator, and ``path.feature_names`` has the columns' labels.

    See Also
    --------
    MultilevelGraphicalLassoCV : Chooses alpha by cross-validation.
    MultilevelGraphicalLassoIC : Chooses alpha by an information criterion.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn.preprocessing import scale
    >>> from sklearn_mlsparse import graphical_lasso_path
    >>> path = graphical_lasso_path(scale(load_wine().data), alphas=4)
    >>> path.alphas.round(3)
    array([0.865, 0.186, 0.04 , 0.009])
    >>> [(precision.nnz - 13) // 2 for precision in path.precisions]
    [0, 36, 53, 69]
    """
    if "alpha" in params:
        raise TypeError("graphical_lasso_path takes the penalties as alphas.")
    estimator = MultilevelGraphicalLasso(**params)
    precisions, checks, n_iter, fits = [], [], [], []
    stored, obstacle = 0, None
    with solver_arithmetic(), sending_once():
        _, path_solver = start_path(estimator, X, alphas, max_edges, sample_weight)
        grid, options = Grid(alphas, path_solver).alphas, path_solver.options
        with progress(estimator.verbose, "Path", len(grid), "penalty") as bar:
            for alpha, solution in zip(grid, path_solver.follow(grid), strict=False):
                solution = solution.unscaled(path_solver.problem.units)
                matrix = solution.precision.to_csr()
                stored += matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
                if stored > options.budget:
                    obstacle = (
                        f"the models down to alpha={alpha:.4g} take {format_bytes(stored)}, and "
                        f"max_memory allows {format_bytes(options.budget)}. Raise max_memory."
                    )
                    break
                precisions.append(matrix)
                checks.append(solution.checks[-1])
                n_iter.append(solution.n_iter)
                moments = moments_of(path_solver.problem, solution, alpha)
                fits.append((moments, tuple(checks[-1]), solution.solver))
                bar.advance(1, f"alpha={alpha:.4g}: {len(solution.precision.values)} edges")
    if obstacle := obstacle or path_solver.obstacle:
        warn(
            f"The path stopped after {len(precisions)} of {len(grid)} penalties: {obstacle}",
        )
    warn_about_fits(path_solver, "path")
    path = GraphicalPath(
        alphas=grid[: len(precisions)],
        precisions=precisions,
        optimality=np.array([check.optimality for check in checks]),
        error_bound=np.array([check.rounded_bound for check in checks]),
        n_iter=np.array(n_iter, dtype=np.int64),
    )
    path.__dict__.update(feature_names=path_solver.problem.names, params=params, _fits=fits)
    return path
