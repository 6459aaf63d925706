"""Turning a user's data and parameters into a ``Problem``."""

from typing import Any

from sklearn.base import BaseEstimator

from ..._estimators.data import check_features, column_names
from ..._estimators.parameters import check_flags, check_number, check_option
from .options import Options
from .penalty_weights import check_weights
from .problem import Problem, make_problem, warn_if_covariance


class TrainingData:
    """Checked data, with the parameters that say which problem it poses.

    Checking ``X`` sets ``n_features_in_`` and ``feature_names_in_`` on the estimator.
    """

    def __init__(self, estimator: BaseEstimator, X: Any, options: Options) -> None:
        covariance = getattr(estimator, "covariance", None)
        check_option("covariance", covariance, (None, "precomputed"))
        check_flags(
            penalize_diagonal=estimator.penalize_diagonal, assume_centered=estimator.assume_centered
        )
        check_option("mode", estimator.mode, ("cd", "lars"))
        check_number("enet_tol", estimator.enet_tol, 0, above=True, infinite=True)
        check_number("eps", estimator.eps, 0, infinite=True)
        self.precomputed = covariance == "precomputed"
        self.assume_centered = bool(estimator.assume_centered)
        self.penalize_diagonal = bool(estimator.penalize_diagonal)
        self.budget = options.budget
        self.X = check_features(
            estimator, X, reset=True, finite=False, ensure_min_samples=1 if self.precomputed else 2
        )
        self.names = column_names(estimator, X)
        self.penalty_weights = check_weights(estimator.penalty_weights, self.X.shape[1], self.names)
        if not self.precomputed:
            warn_if_covariance(self.X)

    def problem(self, samples: Any = None) -> Problem:
        """The problem of all the samples, or of some."""
        return make_problem(
            self.X if samples is None else self.X[samples],
            precomputed=self.precomputed,
            assume_centered=self.assume_centered,
            penalty_weights=self.penalty_weights,
            penalize_diagonal=self.penalize_diagonal,
            budget=self.budget,
            names=self.names,
        )

    def check_alpha(self, alpha: Any) -> None:
        check_number("alpha", alpha, 0)
        n_samples, size = self.X.shape
        rank = n_samples if self.assume_centered or self.precomputed else n_samples - 1
        if alpha == 0 and self.penalty_weights is None and rank < size:
            raise ValueError(
                f"alpha=0 needs an invertible covariance, and that of {n_samples} samples of "
                f"{size} features is singular. Use a larger alpha."
            )
