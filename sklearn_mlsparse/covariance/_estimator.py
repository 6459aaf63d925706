"""``MultilevelGraphicalLasso`` and the ``graphical_lasso`` function."""

from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np

from .._estimators.callbacks import CallbackMixin, fit_callbacks
from .._estimators.parameters import check_flags, check_number, with_parameters
from .._estimators.state import fitting
from .._runtime.tasks import worker_count
from ._model import GraphicalModel, warn_about_fits
from ._problem.options import check_options
from ._problem.training_data import TrainingData
from ._selection.path_solver import PathSolver

EPS = float(np.finfo(np.float64).eps)


@with_parameters
class MultilevelGraphicalLasso(CallbackMixin, GraphicalModel):
    """Sparse inverse covariance estimation with an L1 penalty: the graphical lasso.

    It minimises ``-logdet A + tr(S A) + alpha * sum_ij weight_ij |A_ij|`` over positive definite
    ``A``, where ``S`` is the sample covariance divided by the number of samples. It replaces
    :class:`sklearn.covariance.GraphicalLasso`.

    Parameters
    ----------
    alpha : float, default=0.01
        The penalty. A larger one gives a sparser graph. 0 is allowed where ``S`` is invertible.
    penalize_diagonal : bool, default=False
        False is scikit-learn's problem, and True the paper's.
    penalty_weights : array-like of shape (n_features, n_features) or tuple, default=None
        Symmetric multipliers of ``alpha``: 0 frees an edge and ``inf`` forbids it. A tuple
        ``(rows, columns, values)`` lists pairs, and the rest have weight 1. Diagonal weights count
        only with ``penalize_diagonal``. A data frame is aligned with the columns of ``X``.
    standardize : bool, default=False
        If True, ``alpha`` is on the scale of correlations: a pair's penalty is multiplied by both
        standard deviations. Results stay in the data's units.
    missing : {"raise", "em"}, default="raise"
        ``"em"`` takes NaN, NA, nulls and masked entries as missing at random, and fits the
        observed entries by expectation-maximisation.
    covariance : {None, "precomputed"}, default=None
        With ``"precomputed"``, ``fit`` takes ``S`` in place of samples. One triangle is enough,
        with zeros or NaN in the other. A data frame's rows are aligned with its columns.
    solver : {"auto", "bcd", "dense"}, default="auto"
        ``"bcd"`` is the paper's block coordinate descent, whose memory follows the non-zeros.
        ``"dense"`` relaxes one column at a time, and holds a component's covariance. ``"auto"``
        chooses for each connected component.
    acceleration : {"multilevel", "continuation", "divide_and_conquer", None}, default="multilevel"
        The schedule for ``"bcd"``. Any but the default makes ``"auto"`` choose ``"bcd"``.
    block_size : int, default=256
        Columns in each block of ``"bcd"``. With a single block the method is QUIC.
    tol : float, default=1e-4
        The bound on ``optimality_``. ``error_bound_`` is also brought within ``tol / 10`` for each
        feature.
    max_iter : int, default=1000
        The most cycles, or plain sweeps, for any component, and the most rounds of EM.
    max_memory : "auto" or int, default="auto"
        Working memory in bytes, apart from ``X``, for each process. ``"auto"`` is half of what the
        machine has, shared among its workers. A fit that would need more raises a ``MemoryError``,
        mostly before it solves.
    assume_centered : bool, default=False
        If True the data is not centred.
    warm_start : bool, default=False
        If True, ``fit`` starts from the last ``sparse_precision_``.
    verbose : bool or int, default=False
        Show progress bars, and a line for each cycle.
    n_jobs : int, default=None
        joblib workers for the screen and the components. The kernels use every core without it.
    random_state : int, RandomState instance or None, default=None
        Seeds the order of the variables and their partition. None gives the same result each time.
    mode : {"cd", "lars"}, default="cd"
        Has no effect. It is accepted so that calls written for scikit-learn run.
    enet_tol : float, default=1e-4
        Has no effect, like ``mode``.
    eps : float, default=2.22e-16
        Has no effect, like ``mode``.

    Attributes
    ----------
    sparse_precision_ : scipy.sparse.csr_array of shape (n_features, n_features)
        The result: exactly symmetric and positive definite, with no stored zeros.
    location_ : ndarray of shape (n_features,)
        The mean.
    optimality_ : float
        ``|minimum-norm subgradient|_1 / |A|_1`` on the unit-variance scale, for the matrix
        returned, in the component where it is largest.
    error_bound_ : float
        A proven bound on how far the objective is above its minimum. It is ``inf`` where there is
        no proof: with missing entries, far from convergence, or in a pickle of format 1.
    n_iter_ : int
        The most cycles or sweeps that any component took, or the rounds of EM.
    solver_ : {"dense", "bcd"} or None
        The method that solved the largest component. It is None in an older release's pickle.
    costs_ : list of (float, float)
        scikit-learn's objective and the magnitude of its gap, where they were evaluated. The gap
        certifies nothing.
    history_ : dict of ndarray
        A row for each relaxation of the largest component: ``cycle``, ``level``, ``n_free``,
        ``n_nonzero``, ``time``, ``objective`` and ``optimality``, the last two NaN where they were
        not evaluated. Counts and objectives are of the whole matrix.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had any.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn.preprocessing import scale
    >>> from sklearn_mlsparse import MultilevelGraphicalLasso
    >>> model = MultilevelGraphicalLasso(alpha=0.3).fit(scale(load_wine().data))
    >>> len(model.edges()["source"])
    24
    >>> model.optimality_ <= model.tol
    True
    """

    alpha: float = 0.01
    _: KW_ONLY
    covariance: str | None = None
    warm_start: bool = False
    mode: str = "cd"
    enet_tol: float = 1e-4
    eps: float = EPS

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Estimate the precision.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples, or their covariance if ``covariance="precomputed"``. It is not changed,
            and a float32, memory-mapped or sparse ``X`` is never expanded as a whole.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 2 is a repeated row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with fitting(self):
            with fit_callbacks(self, X, y, sample_weight) as callbacks:
                options = check_options(self, callbacks)
                check_number("alpha", self.alpha, 0)
                check_flags(warm_start=self.warm_start)
                problem = TrainingData(self, X, options, sample_weight).problem()
                last = getattr(self, "sparse_precision_", None) if self.warm_start else None
                alpha, start = float(self.alpha), problem.start_from(last)
                solution = (solver := PathSolver(problem, options, np.inf)).solve(alpha, start)
                # A small fit is one compiled call. To stop it at a cycle is to run it again so far.
                if worker_count(options.n_jobs) == 1 and callbacks.replay(solution.n_iter):
                    options = replace(options, max_iter=callbacks.n_cycles)
                    solution = (solver := PathSolver(problem, options, np.inf)).solve(alpha, start)
                self._store(problem, solution, alpha)
            warn_about_fits(solver, "graphical lasso")
        return self


def graphical_lasso(
    emp_cov: Any,
    alpha: float,
    *,
    mode: str = "cd",
    tol: float = 1e-4,
    enet_tol: float = 1e-4,
    max_iter: int = 1000,
    verbose: int = False,
    return_costs: bool = False,
    eps: float = EPS,
    return_n_iter: bool = False,
) -> tuple:
    """Solve the graphical lasso for a covariance, as :func:`sklearn.covariance.graphical_lasso`.

    Parameters
    ----------
    emp_cov : array-like of shape (n_features, n_features)
        The empirical covariance.
    alpha : float
        The penalty on off-diagonal entries.
    mode : {"cd", "lars"}, default="cd"
        Has no effect.
    tol : float, default=1e-4
        As in :class:`MultilevelGraphicalLasso`.
    enet_tol : float, default=1e-4
        Has no effect.
    max_iter : int, default=1000
        The most cycles or sweeps.
    verbose : bool, default=False
        Show progress.
    return_costs : bool, default=False
        Whether to return ``costs``.
    eps : float, default=2.22e-16
        Has no effect.
    return_n_iter : bool, default=False
        Whether to return ``n_iter``.

    Returns
    -------
    covariance : ndarray of shape (n_features, n_features)
        The inverse of the precision.
    precision : ndarray of shape (n_features, n_features)
        The estimate.
    costs : list of (float, float)
        The estimator's ``costs_``, if ``return_costs``.
    n_iter : int
        The estimator's ``n_iter_``, if ``return_n_iter``.

    Examples
    --------
    >>> from sklearn_mlsparse import graphical_lasso
    >>> covariance, precision = graphical_lasso([[1.0, 0.6], [0.6, 1.0]], alpha=0.1)
    >>> covariance
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    check_flags(return_costs=return_costs, return_n_iter=return_n_iter)
    inert: dict[str, Any] = {"mode": mode, "enet_tol": enet_tol, "eps": eps}
    model = MultilevelGraphicalLasso(
        alpha, covariance="precomputed", tol=tol, max_iter=max_iter, verbose=verbose, **inert
    ).fit(emp_cov)
    extras = ((model.costs_, return_costs), (model.n_iter_, return_n_iter))
    return (model.covariance_, model.precision_, *(value for value, wanted in extras if wanted))
