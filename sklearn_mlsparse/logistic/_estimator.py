"""Logistic regression at one penalty."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._estimators.callbacks import CallbackMixin, fit_callbacks
from .._estimators.parameters import check_flags, check_number
from .._estimators.state import all_or_nothing
from .._reporting.progress import progress
from ._inputs.training_data import (
    check_training_data,
    effective_l1_ratio,
    history_of,
    warn_unless_converged,
)
from ._model import LogisticModel
from ._solve.driver import Solver


class MultilevelL1LogisticRegression(CallbackMixin, LogisticModel):
    """Logistic regression with an L1 or elastic-net penalty, by a multilevel Newton method.

    Minimises::

        C * sum_i s_i loss_i + sum_j weight_j (l1_ratio |w_j| + (1 - l1_ratio) w_j^2 / 2)

    where ``s_i`` is a sample's weight times its class's. Three or more classes are multinomial,
    with intercepts that sum to zero. A fit ends at a verified optimum, or warns.

    Parameters
    ----------
    C : float, default=1.0
        The weight of the loss: smaller values give sparser models. ``inf`` means no penalty.
    l1_ratio : float, default=1.0
        The share of L1 in the penalty. scikit-learn's default is 0.
    penalty_weights : array-like of shape (n_features,), default=None
        A multiplier of each feature's penalty: 0 frees the feature and ``inf`` excludes it.
    solver : {"auto", "newglmnet", "cdn", "saga", "liblinear"}, default="auto"
        ``"newglmnet"`` is proximal Newton and ``"cdn"`` is coordinate descent Newton. ``"auto"``
        is proximal Newton, but on small data it finds the support by coordinate descent.
        ``"saga"`` means ``"auto"``. So does ``"liblinear"``, which also penalises the intercept
        as liblinear does, and takes two classes only.
    acceleration : {"multilevel", "continuation", None}, default="multilevel"
        The schedule of the solver's iterations. All reach the same optimum.
    fit_intercept : bool, default=True
        Whether the model has an intercept. It is not penalised.
    tol : float, default=1e-4
        Bounds both ``optimality_`` and the estimated relative error of the objective.
    max_iter : int, default=100
        The most cycles, or iterations without multilevel acceleration.
    class_weight : dict or "balanced", default=None
        A weight for each class. ``"balanced"`` gives all classes the same total weight.
    warm_start : bool, default=False
        Start from the last fit's model, unless the empty model is better.
    verbose : int, default=0
        Show a progress bar and a line for each cycle.
    random_state : int, RandomState instance or None, default=None
        Seeds the order of the coordinates and the rows drawn for Hessians. None gives the same
        result every time.
    n_jobs : int, default=None
        Has no effect. One fit uses every core that OpenMP allows.
    intercept_scaling : float, default=1
        With ``solver="liblinear"``, the intercept is penalised as the coefficient of a constant
        feature of this value.
    penalty : {"auto", "l1", "l2", "elasticnet", None}, default="auto"
        For older calls. ``"auto"`` and ``"elasticnet"`` follow ``l1_ratio``, ``"l1"`` and
        ``"l2"`` overrule it, and None means no penalty.
    dual : bool, default=False
        Has no effect: the primal and dual problems have the same solution.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The class labels.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients, in float64. Two classes have one row.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts; zero without ``fit_intercept``.
    n_iter_ : ndarray of shape (1,)
        The cycles, or iterations without multilevel acceleration. At least 1.
    optimality_ : float
        The 1-norm of the minimum-norm subgradient, over that of the empty model times the
        smallest class's share of the weight.
    history_ : dict of ndarray
        A row for each relaxation and check: ``cycle``, ``level``, ``n_free``, ``n_nonzero``,
        ``time``, ``objective``, and ``optimality`` where it was measured.
    n_features_in_ : int
        The number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, where ``X`` had string column names.

    See Also
    --------
    MultilevelL1LogisticRegressionCV : Chooses ``C`` by cross-validation.
    logistic_path : The models at a sequence of values of ``C``.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.preprocessing import scale
    >>> from sklearn_mlsparse import MultilevelL1LogisticRegression
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = MultilevelL1LogisticRegression(C=0.1).fit(scale(X), y)
    >>> int((model.coef_ != 0).sum())
    8
    """

    def __init__(
        self,
        *,
        C: float = 1.0,
        l1_ratio: float | None = 1.0,
        penalty_weights: Any = None,
        solver: str = "auto",
        acceleration: str | None = "multilevel",
        fit_intercept: bool = True,
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = None,
        n_jobs: int | None = None,
        intercept_scaling: float = 1,
        penalty: str | None = "auto",
        dual: bool = False,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.penalty_weights = penalty_weights
        self.solver = solver
        self.acceleration = acceleration
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.intercept_scaling = intercept_scaling
        self.penalty = penalty
        self.dual = dual

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples. Float32 and float64 arrays, CSR and CSC are used as they are.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of 2 is the same as a repeated sample.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_number("C", self.C, 0, above=True, infinite=True)
        check_flags(warm_start=self.warm_start)
        with all_or_nothing(self), fit_callbacks(self, X, y, sample_weight) as callbacks:
            data = check_training_data(self, X, y, sample_weight)
            l1_ratio = effective_l1_ratio(self.penalty, self.l1_ratio)
            C = np.inf if self.penalty is None else self.C
            with data.solving(), progress(self.verbose, "Logistic regression") as bar:
                solver = Solver(data.problem(l1_ratio), data.options)
                data.check_free_columns(C)
                callbacks.attributes = lambda: self._attributes(data.classes, solver.iterate.coef)
                solver.solve(data.strength(C), bar, self._guess(solver), callbacks)
            self._set_weights(data.classes, solver.iterate.coef)
            self.n_iter_ = np.array([solver.n_iter], dtype=np.int32)
            self.optimality_ = solver.optimality
            self.history_ = history_of(solver)
            warn_unless_converged(solver.status, solver.optimality, data.options, "the fit")
        return self

    def _guess(self, solver: Solver) -> tuple[np.ndarray, np.ndarray] | None:
        """The labels and values of the weights that a warm start begins with."""
        if not self.warm_start or not hasattr(self, "coef_"):
            return None
        coef = self.coef_.toarray() if sp.issparse(self.coef_) else np.asarray(self.coef_)
        weights = np.zeros(solver.iterate.coef.shape)
        if coef.shape != weights[:, :-1].shape:
            raise ValueError(
                f"warm_start needs the same features and classes as before: coef_ has shape "
                f"{coef.shape}, and this data needs {weights[:, :-1].shape}. Set warm_start=False."
            )
        weights[:, :-1], weights[:, -1] = coef, getattr(self, "intercept_", 0)
        labels = np.flatnonzero((weights != 0) & (solver.problem.penalty.l1 < np.inf))
        return labels, weights.ravel()[labels]
