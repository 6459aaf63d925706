"""Logistic regression at one penalty."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import accuracy_score

from .._estimators.callbacks import CallbackMixin, fit_callbacks
from .._estimators.parameters import with_parameters
from .._estimators.state import all_or_nothing
from .._reporting.progress import progress
from ._inputs.parameters import check_C, check_l1_ratios, uses_l1
from ._inputs.samples import check_labels, check_score_weights
from ._inputs.training_data import TrainingData, check_training_data
from ._model import LogisticModel
from ._selection.convergence import warn_unless_converged
from ._selection.fitting import fit_one
from ._selection.models import to_dense


@with_parameters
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
    alpha : float, default=None
        ``1 / C``, as scikit-learn now spells it. Give one or the other.
    l1_ratio : float, default=1.0
        The share of L1 in the penalty. scikit-learn's default is 0.
    penalty_weights : array-like of shape (n_features,) or dict, default=None
        A multiplier of each feature's penalty: 0 frees the feature and ``inf`` excludes it.
        A Series is aligned with the columns of ``X`` by its labels, and a dict names some of them.
    feature_groups : array-like, dict, callable or "features", default=None
        Columns that enter the model together, in all classes: a label for each column, a dict or
        Series by name, or a function from a column's name to its label. The L1 term becomes
        ``sum_g weight_g sqrt(size_g) |coef[:, g]|_F``. ``"features"`` makes each column a group,
        as is one that a dict leaves out. It takes no ``bounds``.
    standardize : bool, default=False
        Penalise the coefficients of the columns scaled to unit weighted variance, as glmnet does.
        ``coef_`` stays in the data's units, and is 0 for a constant column.
    bounds : (lower, upper) or dict, default=None
        Limits on the coefficients, in the data's units, with ``lower <= 0 <= upper``. Each is a
        number or has one for each feature; a Series is aligned with the columns of ``X``.
        ``(0, np.inf)`` gives non-negative coefficients. A dict gives some columns a pair each.
    solver : {"auto", "newglmnet", "cdn", "saga", "liblinear"}, default="auto"
        ``"newglmnet"`` is proximal Newton and ``"cdn"`` is coordinate descent Newton. ``"auto"``
        is proximal Newton, but on small data it finds the support by coordinate descent.
        scikit-learn's ``"saga"``, ``"newton-cd"`` and ``"newton-cd-gram"`` mean ``"auto"``, as do
        its L2 solvers where there is no L1 penalty. So does ``"liblinear"``, which also penalises
        the intercept as liblinear does, and takes two classes only.
    acceleration : {"multilevel", "continuation", None}, default="multilevel"
        The schedule of the solver's iterations. All reach the same optimum.
    fit_intercept : bool, default=True
        Whether the model has an intercept. It is not penalised.
    tol : float, default=1e-4
        Bounds both ``optimality_`` and the relative error of the objective.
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
    solver_ : str
        The method that ran: ``"newglmnet"``, ``"cdn"`` or, for groups, ``"group-newton"``.
    n_iter_ : ndarray of shape (1,)
        The cycles, or iterations without multilevel acceleration. At least 1.
    optimality_ : float
        The 1-norm of the minimum-norm subgradient, over that of the empty model times the
        smallest class's share of the weight.
    error_bound_ : float
        A proven bound on how far the objective is above its minimum, or ``inf`` without a proof.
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

    _: KW_ONLY
    C: float = 1.0
    alpha: float | None = None
    l1_ratio: float | None = 1.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples. Float32 and float64 arrays, CSR and CSC are used as they are.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of 2 is the same as a repeated sample.
        offset : array-like of shape (n_samples,) or (n_samples, n_classes), default=None
            A known term of each sample's score: of its log odds with two classes, and of each
            class's score with more. Predictions then need one too.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        C, l1_ratios = check_C(self), check_l1_ratios(self, [self.l1_ratio])
        with all_or_nothing(self), fit_callbacks(self, X, y, sample_weight) as callbacks:
            data = check_training_data(
                self, X, y, sample_weight, offset, has_l1=uses_l1(l1_ratios, C)
            )
            has_offset = offset is not None
            with progress(self.verbose, "Logistic regression") as bar:
                model, report = fit_one(
                    data,
                    C,
                    l1_ratios[0],
                    start=self._last_model(data) if self.warm_start else None,
                    progress=bar,
                    callbacks=callbacks,
                    attributes=lambda coef: self._attributes(data.classes, coef, has_offset),
                )
            self._store(data, to_dense(model), n_iter_=np.array([model.n_iter], np.int32), **report)
            warn_unless_converged([model], data.options)
        return self

    def _last_model(self, data: TrainingData) -> np.ndarray | None:
        """The coefficients of an earlier fit, with the intercepts in a last column."""
        if not hasattr(self, "coef_"):
            return None
        coef = self.coef_.toarray() if sp.issparse(self.coef_) else np.asarray(self.coef_)
        shape = data.n_outputs, data.X.shape[1]
        if coef.shape != shape:
            raise ValueError(
                f"warm_start needs the same features and classes as before: coef_ has shape "
                f"{coef.shape}, and this data needs {shape}. Set warm_start=False."
            )
        return np.column_stack([coef, np.zeros(len(coef)) + getattr(self, "intercept_", 0)])

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Return the accuracy of the predictions.

        Parameters
        ----------
        X, y, sample_weight, offset
            As in :meth:`fit`.

        Returns
        -------
        score : float
            The weighted share of the samples whose class is predicted.
        """
        predicted, weights = self.predict(X, offset=offset), check_score_weights(sample_weight)
        return float(accuracy_score(check_labels(y, warn=False), predicted, sample_weight=weights))
