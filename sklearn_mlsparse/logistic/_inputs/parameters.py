"""The parameters that say how to solve and which kind of penalty to use, and their checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ..._estimators.parameters import (
    check_flags,
    check_n_jobs,
    check_number,
    check_option,
    check_verbose,
    seed_from,
    with_parameters,
)
from ..._reporting.messages import warn
from .._solve.options import Options

_SOLVERS = ("auto", "newglmnet", "cdn", "saga", "liblinear", "newton-cd", "newton-cd-gram")
_L2_SOLVERS = ("lbfgs", "newton-cg", "newton-cholesky", "sag")  # scikit-learn's, which take no L1.


class _Penalty:
    """The ``penalty`` parameter, except that a fitted model with a pure L1 penalty says "l1".

    That is how ``SelectFromModel`` recognises a model whose zeros are its selection.
    """

    def __get__(self, estimator: Any, owner: type) -> str | None:
        state = {} if estimator is None else vars(estimator)
        given, l1_ratio = (
            state.get("penalty", "auto"),
            state.get("l1_ratio_", state.get("l1_ratio")),
        )
        is_lasso = "coef_" in state and given in ("auto", "elasticnet") and l1_ratio == 1
        return "l1" if is_lasso else given

    def __set__(self, estimator: Any, value: str | None) -> None:
        vars(estimator)["penalty"] = value


@with_parameters
class LogisticParameters(BaseEstimator):
    """Those that the estimator and the search share. The estimator describes them."""

    penalty_weights: Any = None
    feature_groups: Any = None
    standardize: bool = False
    bounds: Any = None
    solver: str = "auto"
    acceleration: str | None = "multilevel"
    fit_intercept: bool = True
    tol: float = 1e-4
    max_iter: int = 100
    class_weight: Any = None
    warm_start: bool = False
    verbose: int = 0
    random_state: Any = None
    n_jobs: int | None = None
    intercept_scaling: float = 1
    dual: bool = False
    penalty: Any = _Penalty()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """As in scikit-learn. ``penalty`` is what was given, whatever the attribute says."""
        params = super().get_params(deep)
        return params | {"penalty": vars(self)["penalty"]} if "penalty" in params else params


def check_options(estimator: Any, has_l1: bool) -> Options:
    """Check the parameters that every logistic estimator has.

    ``has_l1`` says whether any of the fits will have an L1 penalty.
    """
    solver = estimator.solver
    if has_l1 and isinstance(solver, str) and solver in _L2_SOLVERS:
        raise ValueError(
            f"solver must be one that fits an L1 penalty, and {solver!r} is not. The default "
            "penalty is L1 here, where scikit-learn's is L2. Ask for an L1 share of 0 to keep "
            "scikit-learn's model, or leave solver out for an L1 model."
        )
    check_option("solver", solver, _SOLVERS if has_l1 else _SOLVERS + _L2_SOLVERS)
    check_option("acceleration", estimator.acceleration, ("multilevel", "continuation", None))
    check_flags(
        fit_intercept=estimator.fit_intercept,
        standardize=estimator.standardize,
        warm_start=estimator.warm_start,
        dual=estimator.dual,
    )
    check_number("tol", estimator.tol, 0)
    check_number("max_iter", estimator.max_iter, 0, integer=True)
    check_number("intercept_scaling", estimator.intercept_scaling, 0, above=True)
    check_verbose(estimator.verbose)
    check_n_jobs(estimator.n_jobs)
    return Options(
        method="cdn" if solver == "cdn" else "newglmnet",
        acceleration=estimator.acceleration,
        tol=float(estimator.tol),
        max_iter=int(estimator.max_iter),
        seed=seed_from(estimator.random_state),
        mixed=solver not in ("newglmnet", "cdn"),
    )


def check_C(estimator: Any) -> float:
    """The ``C`` to fit at. The older ``penalty=None`` overrules both of its spellings."""
    C, alpha = estimator.C, estimator.alpha
    check_number("C", C, 0, above=True, infinite=True)
    if alpha is not None:
        check_number("alpha", alpha, 0)
        if C != 1:
            raise ValueError(f"Give alpha or C, which is 1 / alpha, not both; got {alpha} and {C}.")
        C = 1 / float(alpha) if alpha else np.inf
    if vars(estimator)["penalty"] is not None:
        return float(C)
    if C not in (1, np.inf):
        given = f"C={C}" if alpha is None else f"alpha={alpha}"
        warn(f"{given} is ignored because penalty=None. Leave penalty at its default.")
    return np.inf


def invert(values: Any) -> Any:
    """From ``alpha`` to ``C``, or back. 0 and infinity trade places."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(1.0, values)


def check_l1_ratios(estimator: Any, l1_ratios: Sequence[Any]) -> list[float]:
    """The shares of L1 to fit with. The older ``penalty`` parameter overrules ``l1_ratios``."""
    penalty = vars(estimator)["penalty"]
    check_option("penalty", penalty, ("auto", "l1", "l2", "elasticnet", None))
    given = [ratio for ratio in l1_ratios if ratio is not None]
    for ratio in given:
        check_number("l1_ratio", ratio, 0, 1)
    if penalty in ("auto", "elasticnet"):
        if len(given) < len(l1_ratios):
            raise ValueError(f"l1_ratio must be a number from 0 to 1 when penalty={penalty!r}.")
        return [float(ratio) for ratio in given]

    agreeing = {"l1": (1,), "l2": (0,), None: (0, 1)}[penalty]
    # The float 1.0 is the default, so it may well not be the user's choice.
    ignored = [r for r in given if r not in agreeing and not (type(r) is float and r == 1)]
    if ignored:
        warn(
            f"l1_ratio={ignored[0]} is ignored because penalty={penalty!r}. "
            "Leave penalty at its default for l1_ratio to count."
        )
    return [0.0 if penalty == "l2" else 1.0]


def uses_l1(l1_ratios: Sequence[float], Cs: Any) -> bool:
    """Whether a fit at any of these checked values has an L1 penalty."""
    return any(l1_ratios) and bool(np.isfinite(Cs).any())
