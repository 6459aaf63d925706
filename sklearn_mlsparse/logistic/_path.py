"""The regularisation path."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._estimators.parameters import check_number
from .._reporting.messages import warn
from .._reporting.progress import progress
from ._estimator import MultilevelL1LogisticRegression
from ._inputs.training_data import check_training_data, effective_l1_ratio, warn_unless_converged
from ._selection.grid import make_grid
from ._selection.path_solver import Solution, follow_path, worst_of


def logistic_path(
    X: Any,
    y: Any,
    *,
    Cs: Any = 20,
    max_features: int | None = None,
    sample_weight: Any = None,
    **params: Any,
) -> Bunch:
    """Fit L1 or elastic-net logistic regression at a sequence of penalties.

    Each fit starts from the ones before it, and meets ``tol`` as a fit on its own does.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The samples.
    y : array-like of shape (n_samples,)
        Their classes.
    Cs : int or array-like, default=20
        The values of ``C``, or the length of a geometric grid. That grid starts at the largest
        ``C`` whose penalised coefficients are all zero. It ends at 1,000 times that, or later
        where many features have small units.
    max_features : int, default=None
        Stop, with a warning, before the first model that uses more features than this.
    sample_weight : array-like of shape (n_samples,), default=None
        Non-negative weights.
    **params : dict
        Any parameter of :class:`MultilevelL1LogisticRegression` but ``C``.

    Returns
    -------
    path : Bunch
        With one entry for each model, in order of increasing ``C``:

        - ``Cs``, an array;
        - ``coefs``, a list of :class:`scipy.sparse.csr_array`, each shaped as ``coef_``;
        - ``intercepts``, an array with a row for each ``intercept_``;
        - ``optimality`` and ``n_iter``, arrays.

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
    if "C" in params:
        raise TypeError("logistic_path takes the values of C as Cs.")
    if max_features is not None:
        check_number("max_features", max_features, 0, integer=True)
    estimator = MultilevelL1LogisticRegression(**params)
    data = check_training_data(estimator, X, y, sample_weight).by_columns()
    if estimator.penalty is None:
        raise ValueError("A path needs a penalty, and penalty=None has none. Use Cs=[np.inf].")
    l1_ratio = effective_l1_ratio(estimator.penalty, estimator.l1_ratio)

    fits: list[Solution] = []
    with data.solving():
        design = data.design()
        grid = np.sort(make_grid(Cs, data, design, [l1_ratio]))
        data.check_free_columns(grid[-1])
        with progress(estimator.verbose, "Path", len(grid), "penalty") as bar:
            problem, strengths = data.problem(l1_ratio, design), [data.strength(C) for C in grid]
            path = follow_path(problem, data.options, strengths, max_features=max_features)
            for C, fit in zip(grid, path, strict=True):
                n_used = fit.n_features
                if max_features is not None and n_used > max_features:
                    warn(
                        f"The path stopped after {len(fits)} of {len(grid)} penalties: at "
                        f"C={C:.4g} the model uses {n_used} features, and "
                        f"max_features={max_features}.",
                    )
                    break
                fits.append(fit)
                bar.advance(1, f"C={C:.4g}: {n_used} features, optimality {fit.optimality:.2e}")
    if fits:
        worst, n_failed = worst_of(fits)
        what = f"{n_failed} of the path's {len(fits)} fits"
        warn_unless_converged(worst.status, worst.optimality, data.options, what)
    n_outputs = 1 if len(data.classes) == 2 else len(data.classes)
    return Bunch(
        Cs=grid[: len(fits)],
        coefs=[fit.feature_coef() for fit in fits],
        intercepts=np.reshape([fit.intercepts for fit in fits], (-1, n_outputs)),
        optimality=np.array([fit.optimality for fit in fits]),
        n_iter=np.array([fit.n_iter for fit in fits], dtype=np.int32),
    )
