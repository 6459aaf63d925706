"""Turning a user's data and parameters into a ``Problem``."""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator

from ..._estimators.data import check_features, check_finite
from ..._estimators.labels import align, fitted_labels
from ..._estimators.numbers import check_sample_weight
from ..._estimators.parameters import check_flags, check_number, check_option
from ..._estimators.tables import MissingValuesError, column_labels
from .budget import SPLIT_BYTES, VARIABLE_BYTES, dense_bytes, require_memory
from .holes import empty_rows, has_holes
from .options import Options
from .penalty_weights import check_weights
from .problem import Incomplete, Problem
from .samples import Samples
from .sources import Covariance, MatrixSource
from .sources.precomputed import refuse_covariance, whole_matrix

_SPARSE_ENTRY_BYTES = 40  # For each non-zero of a sparse X: its copy by columns, and temporaries.
_FILLED_ENTRY_BYTES = 16  # For each entry of a dense X with holes: two rounds' filled copies.
_ROWS_ENTRY_BYTES = 64  # For each entry of X, in a task that copies rows of it and reads them.
_MANY_WEIGHTS = 1 / 50  # From this share of pairs with weights of their own, S is worth keeping.


def pointing_to_em(error: MissingValuesError) -> ValueError:
    """The error for missing entries, with the graphical lasso's own remedy."""
    return ValueError(f'{error} Or set missing="em", which uses the observed entries of each row.')


def is_precomputed(estimator: Any) -> bool:
    covariance = getattr(estimator, "covariance", None)
    check_option("covariance", covariance, (None, "precomputed"))
    return covariance is not None


def require_samples(estimator: Any, purpose: str) -> None:
    """Refuse a precomputed covariance, which has no rows for this ``purpose``."""
    if is_precomputed(estimator):
        raise ValueError(
            f"{purpose} needs samples, but covariance='precomputed' says that X is a covariance "
            "matrix. Pass the samples, with covariance=None."
        )


class Resample(NamedTuple):
    """Rows drawn from a larger data set, which ``fit`` takes in place of ``X``."""

    X: Any
    variances: np.ndarray
    """Of the whole data set, for the features that are constant in these rows alone."""


class TrainingData:
    """Checked data, with the parameters that say which problem it poses.

    Checking ``X`` sets ``n_features_in_`` and ``feature_names_in_`` on the estimator.
    """

    def __init__(
        self, estimator: BaseEstimator, X: Any, options: Options, sample_weight: Any = None
    ) -> None:
        _check_parameters(estimator, sample_weight)
        self.precomputed = is_precomputed(estimator)
        self.assume_centered = bool(estimator.assume_centered)
        self.penalize_diagonal = bool(estimator.penalize_diagonal)
        self.standardize = bool(estimator.standardize)
        self.allow_nan = estimator.missing == "em"
        self.budget = options.budget
        self._is_resample = isinstance(X, Resample)
        if self._is_resample:
            X, self.overall_variances = X
        try:
            # Reading the covariance finds NaN and infinity, so they need no pass of their own.
            self.X = check_features(
                estimator,
                X,
                reset=True,
                finite=self.allow_nan,
                allow_nan=self.allow_nan or self.precomputed,
                ensure_min_samples=1 if self.precomputed else 2,
            )
            self.names = fitted_labels(estimator)
            self.sample_weight = self._weigh_rows(sample_weight)
        except MissingValuesError as error:
            raise pointing_to_em(error) from None
        penalty_weights = align("penalty_weights", estimator.penalty_weights, column_labels(X))
        self.penalty_weights = check_weights(penalty_weights, self.X.shape[1])
        self._check_memory()
        if self.precomputed:
            self.X = whole_matrix(self.X, X, self.names)
        elif not self._is_resample:
            refuse_covariance(self.X)

    @property
    def centre(self) -> np.ndarray | None:
        """The mean, if it is not to be estimated."""
        return np.zeros(self.X.shape[1]) if self.assume_centered else None

    def counted(self, rows: np.ndarray) -> np.ndarray:
        """Those of the ``rows`` that have some weight and an observed entry."""
        return rows if self.sample_weight is None else rows[self.sample_weight[rows] > 0]

    def without(self, dropped: np.ndarray) -> "TrainingData":
        """A copy that lacks the columns which the mask ``dropped`` marks."""
        kept, other = np.flatnonzero(~dropped), copy(self)
        other.X, other.overall_variances = self.X[:, kept], self.overall_variances[kept]
        other.names = kept if self.names is None else self.names[kept]
        other.penalty_weights = self.penalty_weights and self.penalty_weights.subset(kept)
        return other

    def samples(self, rows: np.ndarray | None = None, weights: np.ndarray | None = None) -> Samples:
        """All the rows that count, or these, which must count. ``weights`` replace their own."""
        if rows is None and self.sample_weight is not None and not self.sample_weight.all():
            rows = np.flatnonzero(self.sample_weight)
        if weights is None and self.sample_weight is not None:
            weights = self.sample_weight if rows is None else self.sample_weight[rows]
        n_listed = self.penalty_weights.n_listed if self.penalty_weights else 0
        return Samples(
            self.X if rows is None else self.X[rows],
            weights,
            allow_nan=self.allow_nan,
            budget=self.budget,
            names=self.names,
            keep_matrix=n_listed > _MANY_WEIGHTS * self.X.shape[1] ** 2,
        )

    def problem(self, rows: np.ndarray | None = None, weights: np.ndarray | None = None) -> Problem:
        """The problem of all the samples, or of some: see :meth:`samples`.

        A feature that is constant in these ``rows`` alone is lent its overall variance. It stays
        unconnected, and adds the same amount to the score of every penalty. In plain complete data
        a penalty on its diagonal makes that needless.
        """
        if self.precomputed:
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                covariance = MatrixSource.read(self.X, self.names)
            return self._posed(covariance, np.inf, None)
        samples = self.samples(rows, weights)
        some_rows = rows is not None or self._is_resample
        if not some_rows:
            samples.check_observed()
        try:
            covariance = samples.covariance(self.centre)
        except MissingValuesError as error:
            raise pointing_to_em(error) from None
        pinned = np.empty(0, np.intp)
        if some_rows and not covariance.variances.all():
            constant = covariance.variances == 0
            if self.penalize_diagonal and not (self.standardize or samples.holes):
                constant &= self.penalty_weights is not None and self.penalty_weights.diagonal == 0
            pinned = np.flatnonzero(constant)
            covariance.variances[pinned] = self.overall_variances[pinned]
        incomplete = None if samples.holes is None else Incomplete(samples, self.centre, pinned)
        return self._posed(covariance, samples.X.shape[0], incomplete)

    def fits_at_once(self, n_linked: int | None = None) -> int:
        """How many fits to some of the rows the budget holds, if each links so many variables.

        It allows for the worst case, with every pair of those screened and in float64.
        """
        X, size = self.X, self.X.shape[1]
        n_linked = size if n_linked is None else min(n_linked, size)
        needed = VARIABLE_BYTES * size + dense_bytes(n_linked, 32) + SPLIT_BYTES * n_linked**2 / 2
        needed += _ROWS_ENTRY_BYTES * (X.nnz if sp.issparse(X) else X.size)
        return max(int(self.budget / needed), 1)

    def _posed(
        self, covariance: Covariance, n_rows: float, incomplete: Incomplete | None
    ) -> Problem:
        problem = Problem(
            *covariance,
            self.penalty_weights,
            self.penalize_diagonal,
            self.names,
            rank=n_rows if self.assume_centered else n_rows - 1,
            precomputed=self.precomputed,
            incomplete=incomplete,
        )
        return problem.on_correlations() if self.standardize else problem

    @cached_property
    def overall_variances(self) -> np.ndarray:
        return self.samples().covariance(self.centre).variances

    def _weigh_rows(self, sample_weight: Any) -> np.ndarray | None:
        """The weights, or None for all 1. A row with nothing observed gets 0."""
        n_rows = self.X.shape[0]
        weights = None if sample_weight is None else check_sample_weight(sample_weight, n_rows)
        if weights is not None and not weights.all() and not self.allow_nan:
            check_finite(self.X, self.names)  # Rows without weight are never read.
        if self.allow_nan and has_holes(self.X):
            observed = ~empty_rows(self.X)
            if not observed.all():
                weights = observed * (1.0 if weights is None else weights)
        if weights is not None and (count := np.count_nonzero(weights)) < 2:
            raise ValueError(
                f"X has {count} sample(s) with an observed value and a positive sample_weight, and "
                "a covariance needs at least 2."
            )
        return weights

    def _check_memory(self) -> None:
        X, size = self.X, self.X.shape[1]
        needed = VARIABLE_BYTES * size + (_SPARSE_ENTRY_BYTES * X.nnz if sp.issparse(X) else 0)
        if self.allow_nan and not sp.issparse(X) and has_holes(X):
            needed += _FILLED_ENTRY_BYTES * X.size
        what = f"A fit of {size} features, at any alpha,"
        require_memory(needed, self.budget, what, "Use fewer features")


def _check_parameters(estimator: Any, sample_weight: Any) -> None:
    check_option("missing", estimator.missing, ("raise", "em"))
    check_flags(
        penalize_diagonal=estimator.penalize_diagonal,
        assume_centered=estimator.assume_centered,
        standardize=estimator.standardize,
    )
    if hasattr(estimator, "mode"):  # The classes that replace one of scikit-learn's.
        check_option("mode", estimator.mode, ("cd", "lars"))
        check_number("enet_tol", estimator.enet_tol, 0, above=True, infinite=True)
        check_number("eps", estimator.eps, 0, infinite=True)
        check_flags(warm_start=estimator.warm_start)
    if sample_weight is not None:
        require_samples(estimator, "sample_weight")
    if estimator.missing == "em":
        require_samples(estimator, 'missing="em"')
