"""The regularisation path."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._estimators.labels import keep_labels
from .._estimators.parameters import check_number
from .._estimators.selection import check_grid
from .._reporting.messages import warn
from .._reporting.progress import progress
from .._runtime.threads import thread_count
from ._design.matrix import Design
from ._estimator import MultilevelL1LogisticRegression
from ._inputs.formulation import Formulation, solving
from ._inputs.parameters import check_l1_ratios, uses_l1
from ._inputs.training_data import check_training_data
from ._selection.convergence import warn_unless_converged
from ._selection.fitting import fit_path
from ._selection.grid import automatic_grid
from ._selection.models import split


class LogisticPath(Bunch):
    """The result of :func:`logistic_path`. Its keys have an entry for each model."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)  # A Bunch would drop the attributes that are not keys.

    def model(self, i: int) -> MultilevelL1LogisticRegression:
        """Return the estimator that is fitted at ``Cs[i]``. It has no ``history_``."""
        coef, used = self.coefs[i], np.unique(self.coefs[i].indices)
        coef = np.column_stack([coef.toarray(), self.intercepts[i]])
        model = MultilevelL1LogisticRegression(C=float(self.Cs[i]), **self.params)
        model.__dict__.update(
            model._attributes(self.classes, coef, self.has_offset),
            n_features_in_=len(self.deviations),
            _deviations=(used, self.deviations[used]),
            optimality_=float(self.optimality[i]),
            error_bound_=float(self.error_bound[i]),
            n_iter_=self.n_iter[[i]],
            solver_=self.solver,
        )
        keep_labels(model, self.feature_names)
        return model


def logistic_path(
    X: Any,
    y: Any,
    *,
    Cs: Any = 20,
    max_features: int | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    **params: Any,
) -> Bunch:
    """Fit L1 or elastic-net logistic regression at a sequence of penalties.

    Each fit starts from the ones before it, and meets ``tol`` as a fit on its own does.

    Parameters
    ----------
    X, y, sample_weight, offset
        As in :meth:`MultilevelL1LogisticRegression.fit`.
    Cs : int or array-like, default=20
        The values of ``C``, or the length of a geometric grid. That grid starts at the largest
        ``C`` whose penalised coefficients are all zero. It ends at 1,000 times that, or as
        much later as features in small units need.
    max_features : int, default=None
        Stop, with a warning, before the first model that uses more features than this.
    **params : dict
        Any parameter of :class:`MultilevelL1LogisticRegression` but ``C``, such as
        ``l1_ratio``, ``standardize`` or ``bounds``.

    Returns
    -------
    path : Bunch
        With one entry for each model, in order of increasing ``C``:

        - ``Cs``, an array;
        - ``coefs``, a list of :class:`scipy.sparse.csr_array`, each shaped as ``coef_``;
        - ``intercepts``, an array with a row for each ``intercept_``;
        - ``optimality``, ``error_bound`` and ``n_iter``, arrays.

        ``path.model(i)`` is a fitted estimator. The attributes ``classes``, ``feature_names``
        and ``deviations`` (of the columns that some model uses) describe the data.

    See Also
    --------
    MultilevelL1LogisticRegressionCV : Chooses ``C`` by cross-validation.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.preprocessing import scale
    >>> from sklearn_mlsparse import logistic_path
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> [coef.nnz for coef in logistic_path(scale(X), y, Cs=[0.001, 0.1, 1]).coefs]
    [0, 8, 16]
    """
    if "C" in params or params.get("alpha") is not None:
        raise TypeError("logistic_path takes the values of C, which is 1 / alpha, as Cs.")
    if max_features is not None:
        check_number("max_features", max_features, 0, integer=True)
    estimator = MultilevelL1LogisticRegression(**params)
    if estimator.penalty is None:
        raise ValueError("A path needs a penalty, and penalty=None has none. Use Cs=[np.inf].")
    Cs = check_grid("Cs", Cs, zero=False)
    (l1_ratio,) = check_l1_ratios(estimator, [estimator.l1_ratio])
    has_l1 = uses_l1([l1_ratio], Cs)
    data = check_training_data(estimator, X, y, sample_weight, offset, has_l1=has_l1)

    with solving(data):
        design = Design(data.X, thread_count())
        if design.sparse:  # Many fits repay having all the columns of a CSR matrix at hand.
            design = design.for_task(design.n_threads)
        formulation = Formulation(data, design, l1_ratio)
        if isinstance(Cs, int):
            lasso = formulation if l1_ratio == 1 else Formulation(data, design, 1.0)
            Cs = automatic_grid(lasso, Cs, [l1_ratio]).Cs
        Cs = np.sort(Cs)
        formulation.check_tiny_columns(Cs[-1])
        with progress(estimator.verbose, "Path", len(Cs), "penalty") as bar:
            shown = bar if estimator.verbose else None
            models = fit_path(formulation, Cs, max_features=max_features, progress=shown)
        coefs, intercepts = split(models, data.n_outputs)
        indices = np.concatenate([np.zeros(0, np.int64), *(coef.indices for coef in coefs)])
        used, deviations = np.flatnonzero(np.bincount(indices)), np.zeros(data.X.shape[1])
        deviations[used] = formulation.deviations_of(used)
    if len(models) < len(Cs):
        warn(
            f"The path stopped after {len(models)} of {len(Cs)} penalties: at "
            f"C={Cs[len(models)]:.4g} the model uses more features than "
            f"max_features={max_features}.",
        )
    warn_unless_converged(models, data.options, "path")
    path = LogisticPath(
        Cs=Cs[: len(models)],
        coefs=coefs,
        intercepts=intercepts,
        optimality=np.array([model.optimality for model in models]),
        error_bound=np.array([model.error_bound for model in models]),
        n_iter=np.array([model.n_iter for model in models], np.int32),
    )
    path.__dict__.update(
        classes=data.classes,
        feature_names=data.feature_names,
        deviations=deviations,
        params=params,
        solver=data.method,
        has_offset=offset is not None,
    )
    return path
