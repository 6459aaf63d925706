"""What every fitted graphical lasso offers, however its penalty was chosen."""

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._estimators.data import check_features
from .._estimators.filling import filled_like
from .._estimators.labels import fitted_labels
from .._estimators.numbers import check_sample_weight
from .._estimators.parameters import with_parameters
from .._estimators.state import VersionedPickleMixin
from .._estimators.tables import MissingValuesError
from .._reporting.messages import warn
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.memory import available_memory, format_bytes
from ._linalg.inverse import invert
from ._linalg.precision import Precision
from ._problem.component import Solution
from ._problem.holes import Holes, has_holes
from ._problem.likelihood import LOG_2PI, RowTerms, moments_of, row_terms
from ._problem.options import Options
from ._problem.problem import FEW_VARIABLES, Problem
from ._problem.training_data import is_precomputed, pointing_to_em
from ._selection.path_solver import PathSolver
from ._selection.tally import Tally


@with_parameters
class SharedParameters(VersionedPickleMixin, BaseEstimator):
    """Those that the models of one group and of several both take."""

    _: KW_ONLY
    standardize: bool = False
    tol: float = 1e-4
    max_iter: int = 1000
    max_memory: int | str = "auto"
    assume_centered: bool = False
    verbose: int = False
    n_jobs: int | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = getattr(self, "covariance", None) != "precomputed"
        tags.input_tags.allow_nan = getattr(self, "missing", None) == "em"
        return tags


@with_parameters
class GraphicalModel(SharedParameters, EmpiricalCovariance):
    """The base of the estimators: their shared parameters, a precision, and what follows."""

    _: KW_ONLY
    penalize_diagonal: bool = False
    penalty_weights: Any = None
    missing: str = "raise"
    solver: str = "auto"
    acceleration: str | None = "multilevel"
    block_size: int = 256
    random_state: Any = None

    store_precision = True

    def _store(self, problem: Problem, solution: Solution, alpha: float = 0.0) -> None:
        self._keep(solution.unscaled(problem.units), *moments_of(problem, solution, alpha))

    def _keep(self, solution: Solution, location: np.ndarray, variances: np.ndarray) -> None:
        """Set the fitted attributes, from a solution in the data's units."""
        for name in [name for name in vars(self) if name.startswith("_cached_")]:
            delattr(self, name)
        size, last = len(location), solution.checks[-1]
        self.sparse_precision_ = solution.precision.to_csr()
        self.location_, self._variances = location, variances
        self.n_iter_, self.solver_ = solution.n_iter, solution.solver
        self.optimality_ = last.optimality
        self.error_bound_ = last.rounded_bound
        self.history_ = solution.history
        constant = 2 * size * LOG_2PI  # As scikit-learn counts it.
        self.costs_ = [
            (check.objective + constant, abs(check.linear - size)) for check in solution.checks
        ]
        self._logdet = last.logdet

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        for name in ("mode", "enet_tol", "eps", "warm_start", "covariance"):
            if not hasattr(self, name):  # Every estimator once took these.
                state.pop(name, None)
        if "sparse_precision_" in state:
            state.update(solver_=None, _variances=None)

    @property
    def precision_(self) -> np.ndarray:
        """The precision as a dense array, made when first read."""
        check_is_fitted(self, "sparse_precision_")
        if "_cached_precision" not in vars(self):
            require_dense("precision", self.sparse_precision_.shape, 1)
            self._cached_precision = self.sparse_precision_.toarray()
        return self._cached_precision

    @property
    def covariance_(self) -> np.ndarray:
        """The inverse of the precision as a dense array, made when first read."""
        check_is_fitted(self, "sparse_precision_")
        if "_cached_covariance" not in vars(self):
            self._cached_covariance = _dense_inverse(self.sparse_precision_)
        return self._cached_covariance

    @property
    def partial_correlation_(self) -> sp.csr_array:
        """``-A_ij / sqrt(A_ii A_jj)`` for each edge, and a unit diagonal."""
        check_is_fitted(self, "sparse_precision_")
        rows, columns, values, diagonal = self._unit_precision()
        return Precision(rows, columns, -values, np.ones_like(diagonal)).to_csr()

    def _unit_precision(self) -> Precision:
        """The upper triangle, scaled to a unit diagonal."""
        precision = Precision.from_sparse(self.sparse_precision_)
        return precision.scaled(precision.diagonal**-0.5)

    def _feature_names(self) -> np.ndarray:
        labels = fitted_labels(self)
        return np.arange(len(self.location_)) if labels is None else labels

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Compute the squared Mahalanobis distance of each sample, with no dense matrix.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        dist : ndarray of shape (n_samples,)
            Their squared distances from ``location_``. With ``missing="em"``, those of each
            sample's observed entries.
        """
        return self._row_terms(X).distances

    def _row_terms(self, X: Any) -> RowTerms:
        check_is_fitted(self, "sparse_precision_")
        allow_nan = self.missing == "em"
        try:
            X = check_features(self, X, reset=False, allow_nan=allow_nan)
        except MissingValuesError as error:
            raise pointing_to_em(error) from None
        holes = Holes(X) if allow_nan and has_holes(X) else None
        return row_terms(X, holes, self.location_, self.sparse_precision_)

    def score(self, X_test: Any, y: Any = None, *, sample_weight: Any = None) -> float:
        """Compute the mean Gaussian log-likelihood of samples, with no dense matrix.

        Parameters
        ----------
        X_test : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples. They are samples even if the model was fitted to a covariance.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 2 is a repeated row.

        Returns
        -------
        score : float
            The log-likelihood for each sample. With ``missing="em"`` it is that of the observed
            entries, and a sample with none is left out.
        """
        terms = self._row_terms(X_test)
        weights = check_sample_weight(sample_weight, len(terms.distances)) * (terms.n_observed > 0)
        if not weights.any():
            raise ValueError("X has no observed value in a sample of positive weight to score.")
        counted = weights > 0
        likelihoods = terms.log_likelihoods(self._logdet)[counted]
        return float(np.average(likelihoods, weights=weights[counted] / weights.max()))

    def impute(self, X: Any) -> Any:
        """Replace each missing entry by its conditional mean, given the rest of its row.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples. NaN, NA, nulls and masked entries are missing, whatever ``missing`` is.

        Returns
        -------
        X_imputed : {array-like, sparse matrix} of shape (n_samples, n_features)
            A copy of ``X``, of the same kind. A column of integers that had holes becomes floats.
        """
        check_is_fitted(self, "sparse_precision_")
        if is_precomputed(self) and not (self.assume_centered or self.location_.any()):
            raise ValueError(
                "This model was fitted to a precomputed covariance, so it knows no means to impute "
                'from. Fit the samples, with missing="em". Or set assume_centered=True, and pass '
                "data with a mean of 0 in the units of that covariance."
            )
        values = check_features(self, X, reset=False, allow_nan=True)
        if not has_holes(values):
            return filled_like(X, values.copy(), np.empty(0, np.intp))
        holes = Holes(values)
        filled = holes.filled(holes.condition(self.location_, self.sparse_precision_).means)
        return filled_like(X, filled.astype(values.dtype, copy=False), np.unique(holes.columns))

    def edges(self) -> dict[str, np.ndarray]:
        """List the edges of the graph, strongest first.

        Returns
        -------
        edges : dict of ndarray
            The columns ``source``, ``target`` and ``partial_correlation``, with each edge once,
            ready for ``pandas.DataFrame``. The ends are the columns' labels if ``fit`` saw a data
            frame, and else their numbers.
        """
        check_is_fitted(self, "sparse_precision_")
        rows, columns, values, _ = self._unit_precision()
        order = np.argsort(-np.abs(values), kind="stable")
        names = self._feature_names()
        return {
            "source": names[rows[order]],
            "target": names[columns[order]],
            "partial_correlation": -values[order],
        }

    def nodes(self) -> dict[str, np.ndarray]:
        """List the features, in the order of the columns, with measures of their centrality.

        Returns
        -------
        nodes : dict of ndarray
            The columns ``feature``; ``degree``, its number of edges; ``strength`` and
            ``expected_influence``, the absolute and the signed sum of their partial correlations;
            and ``predictability``, the share of its variance that the others explain in the model.
        """
        check_is_fitted(self, "sparse_precision_")
        unit = self._unit_precision()
        ends, values = np.append(unit.rows, unit.columns), -np.tile(unit.values, 2)
        variances = self._variances  # Those of the optimum: within tol, and with no inversion.
        if variances is None or unit.size <= FEW_VARIABLES:
            variances = _dense_inverse(self.sparse_precision_).diagonal()
        degrees = np.bincount(ends, minlength=unit.size)
        unexplained = 1 / (variances * self.sparse_precision_.diagonal())
        return {
            "feature": self._feature_names().copy(),
            "degree": degrees,
            "strength": np.bincount(ends, np.abs(values), unit.size).astype(np.float64),
            "expected_influence": np.bincount(ends, values, unit.size).astype(np.float64),
            "predictability": np.maximum(1 - unexplained, 0) * (degrees > 0),
        }


def require_dense(name: str, shape: tuple[int, ...], copies: float, suffix: str = "_") -> None:
    """Refuse to make an attribute if memory does not hold so many ``copies`` of it."""
    if (needed := 8 * copies * math.prod(shape)) > (free := available_memory()):
        raise MemoryError(
            f"{name}{suffix} is a dense {' x '.join(map(str, shape))} array, which needs "
            f"{format_bytes(needed)} where {format_bytes(free)} is free. Use "
            f"sparse_precision{suffix} instead."
        )


def _dense_inverse(matrix: sp.csr_array) -> np.ndarray:
    require_dense("covariance", matrix.shape, 1.1)
    precision = Precision.from_sparse(matrix)
    scale = precision.diagonal**-0.5
    covariance = np.empty(matrix.shape)
    with solver_arithmetic():
        logdet = invert(precision.scaled(scale), covariance)
    if np.isnan(logdet):
        raise ValueError("sparse_precision_ is not positive definite, so it has no covariance.")
    for row, factor in zip(covariance, scale, strict=True):
        row *= factor * scale  # Symmetric to the last bit.
    return covariance


def warn_unconverged(tally: Tally, options: Options, whole: str, em: bool = False) -> None:
    """One warning for the failed fits of a "path" or a "search", or for the ``whole`` named."""
    if not tally.n_failed:
        return
    what = f"The {whole}"
    if whole in ("path", "search"):
        what = f"{tally.n_failed} of the {whole}'s {tally.n_fits} fits"
    when, remedy = f"in max_iter={options.max_iter} iterations", "Raise max_iter or tol"
    if options.callbacks.stopped:
        when = "before a callback stopped it"
    elif tally.n_iter < options.max_iter:
        when, remedy = "before rounding stopped it", "Set standardize=True, raise tol"
    if em:
        what, remedy = (
            f"{what}, by EM,",
            f"{remedy}, drop the columns with the most missing entries",
        )
    elif options.solver == "bcd":
        remedy += ", try solver='dense'"
    state = "above" if tally.optimality > options.tol else "but the objective has not settled at"
    warn(
        f"{what} did not converge {when}: the residual is {tally.optimality:.2e}, {state} "
        f"tol={options.tol:g}. The precision is positive definite, but not optimal. {remedy}, or "
        "use a larger alpha.",
        ConvergenceWarning,
    )


def warn_about_fits(path_solver: PathSolver, whole: str) -> None:
    em = path_solver.problem.incomplete is not None
    warn_unconverged(path_solver.tally, path_solver.options, whole, em)
