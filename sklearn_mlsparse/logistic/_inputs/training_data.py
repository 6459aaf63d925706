"""From an estimator's parameters and the user's data to a problem that the solver takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from ..._estimators.data import check_features, check_finite, column_names
from ..._estimators.parameters import check_flags, check_number, check_option, seed_from
from ..._reporting.messages import name_columns, warn
from ..._runtime.threads import serial_blas, thread_count
from .._design.matrix import Design
from .._problem.iterate import Problem
from .._problem.loss import log_loss
from .._problem.penalty import Penalty
from .._solve.driver import Options, Solver

_LARGEST_ENTRY = 1e30  # Newton's method needs a step for each factor of e in an outlier.
_SMALLEST_FREE_COLUMN = 1e-100  # Its squares must not underflow, even in a confident sample.


def check_options(estimator: Any) -> Options:
    """Check the parameters that every logistic estimator has."""
    check_option("solver", estimator.solver, ("auto", "newglmnet", "cdn", "saga", "liblinear"))
    check_option("acceleration", estimator.acceleration, ("multilevel", "continuation", None))
    check_option("penalty", estimator.penalty, ("auto", "l1", "l2", "elasticnet", None))
    check_flags(fit_intercept=estimator.fit_intercept, dual=estimator.dual)
    check_number("tol", estimator.tol, 0)
    check_number("max_iter", estimator.max_iter, 0, integer=True)
    check_number("intercept_scaling", estimator.intercept_scaling, 0, above=True)
    if not isinstance(estimator.verbose, np.bool_):
        check_number("verbose", estimator.verbose, 0, integer=True)
    if estimator.n_jobs is not None:
        check_number("n_jobs", estimator.n_jobs, -np.inf, integer=True)
    if not isinstance(estimator.class_weight, dict):
        if estimator.class_weight is not None and not isinstance(estimator.class_weight, str):
            raise ValueError(
                "class_weight must be a dict from class to weight, 'balanced' or None; "
                f"got {estimator.class_weight!r}."
            )
        check_option("class_weight", estimator.class_weight, ("balanced", None))
    return Options(
        "cdn" if estimator.solver == "cdn" else "newglmnet",
        estimator.acceleration,
        float(estimator.tol),
        int(estimator.max_iter),
        seed_from(estimator.random_state),
        estimator.solver not in ("newglmnet", "cdn"),
    )


def effective_l1_ratio(penalty: str | None, l1_ratio: Any) -> float:
    """The share of L1 in the penalty. The older ``penalty`` argument overrules ``l1_ratio``."""
    if l1_ratio is not None:
        check_number("l1_ratio", l1_ratio, 0, 1)
    if penalty in ("auto", "elasticnet"):
        if l1_ratio is None:
            raise ValueError(f"l1_ratio must be a number from 0 to 1 when penalty={penalty!r}.")
        return float(l1_ratio)
    if l1_ratio is not None and 0 < l1_ratio < 1:
        warn(
            f"l1_ratio={l1_ratio} is ignored because penalty={penalty!r}. "
            "Leave penalty at its default for an elastic net.",
        )
    return 0.0 if penalty == "l2" else 1.0


def check_weights(name: str, weights: Any, length: int, what: str, infinite: bool) -> np.ndarray:
    """One non-negative number for each sample or feature, or one for them all."""
    if weights is None or isinstance(weights, int | float | np.number):
        weights = np.full(length, 1.0 if weights is None else weights)
    elif sp.issparse(weights):
        raise ValueError(f"{name} must be a dense array: a sparse one drops its zeros.")
    weights = check_array(
        weights, dtype=np.float64, ensure_2d=False, ensure_all_finite=False, input_name=name
    )
    if weights.shape != (length,):
        raise ValueError(
            f"{name} must have one entry for each of the {length} {what}s; "
            f"got shape {weights.shape}."
        )
    faulty = ~(weights >= 0) if infinite else ~((weights >= 0) & (weights < np.inf))
    if faulty.any():
        at = faulty.argmax()
        raise ValueError(
            f"{name} must not be negative{' or' if infinite else ', infinite or'} NaN; "
            f"{what} {at} has {weights[at]}."
        )
    return weights


def _encode_labels(y: Any, n_samples: int, estimator: Any) -> tuple[np.ndarray, np.ndarray]:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    if not (type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind in "biu"):
        y = column_or_1d(y, warn=True)
    if len(y) != n_samples:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {n_samples} and y has {len(y)}."
        )
    if y.dtype.kind not in "biu":
        if y.dtype.kind == "f" and not np.isfinite(y).all():
            raise ValueError("Input y contains NaN or infinity. Drop the samples without a label.")
        if y.dtype.kind == "O" and len({isinstance(label, str) for label in y}) > 1:
            raise ValueError(
                "y mixes text with missing values (NaN, None) or numbers. Drop the samples "
                "without a label, and give the rest labels of one kind."
            )
        check_classification_targets(y)
    classes, encoded = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"Logistic regression needs samples of at least 2 classes, but y has only one class: "
            f"{classes.tolist()[0]!r}."
        )
    if len(classes) > 2 and y.dtype.kind in "iu":
        check_classification_targets(y)  # Warns where y looks like a regression target.
    return classes, encoded


def _class_factors(
    class_weight: Any, classes: np.ndarray, encoded: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    totals = np.bincount(encoded, weights / weights.max())
    factors = np.ones(len(classes))
    if isinstance(class_weight, dict):
        factors = compute_class_weight(class_weight, classes=classes, y=classes)
        factors = check_weights("class_weight", factors, len(classes), "class label", False)
    empty = (totals == 0) | (factors == 0)
    if empty.any():
        raise ValueError(
            f"The class {classes[empty].tolist()[0]!r} has no weight: its class_weight, or the "
            "sample_weight of all its samples, is zero. Drop its samples or give it weight."
        )
    return totals.mean() / totals if class_weight == "balanced" else factors


class TrainingData(NamedTuple):
    """Checked data, in plain arrays that can be sent to another process."""

    X: Any
    feature_names: Any
    classes: np.ndarray
    encoded: np.ndarray  # Each sample's place in ``classes``.
    sample_weight: np.ndarray  # Sample weights times class weights, over ``unit``.
    unit: float
    penalty_weights: np.ndarray | None
    intercept_weight: float  # 0 is free, inf is no intercept, and the rest is liblinear's.
    options: Options

    def design(self) -> Design:
        """The design matrix, for this thread's share of the cores."""
        return Design(self.X, thread_count())

    def by_columns(self) -> "TrainingData":
        """With a sparse X as CSC. Many fits repay converting all of it; one fit does not."""
        return self._replace(X=self.X.tocsc()) if sp.issparse(self.X) else self

    def penalties(self, l1_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """The ``l1`` and ``l2`` of a ``Problem``."""
        l1 = np.full(self.X.shape[1] + 1, l1_ratio)
        l2 = np.zeros(len(l1)) if l1_ratio == 1 else 1 - l1
        if self.penalty_weights is not None:
            excluded = self.penalty_weights == np.inf
            l1[:-1] = np.where(excluded, np.inf, l1[:-1] * self.penalty_weights)
            l2[:-1] *= np.where(excluded, 0, self.penalty_weights)
        if self.intercept_weight == np.inf:
            l1[-1], l2[-1] = np.inf, 0
        else:
            l1[-1] *= self.intercept_weight
            l2[-1] *= self.intercept_weight**2
        return l1, l2

    def problem(self, l1_ratio: float, design: Design | None = None) -> Problem:
        """Set up the problem. Its first gradient doubles as the check of the entries of X."""
        loss = log_loss(self.encoded, self.sample_weight, len(self.classes))
        problem = Problem(design or self.design(), loss, Penalty(*self.penalties(l1_ratio)))
        gradient = problem.null_gradient
        if not max(gradient.max(), -gradient.min()) <= _LARGEST_ENTRY * 1e-10:
            self.check_entries()
        return problem

    def strength(self, C: float) -> float:
        """The factor of the penalty, where that of the loss is ``mass``."""
        return min(1 / self.unit / float(C), 1e300)

    def check_entries(self) -> None:
        """Refuse NaN, infinity and entries that are too large to fit."""
        check_finite(self.X, self.feature_names)
        if sp.issparse(self.X) and np.abs(self.X.data).max(initial=0) <= _LARGEST_ENTRY:
            return
        too_large = np.flatnonzero(_column_sizes(self.X) > _LARGEST_ENTRY)
        if len(too_large):
            raise ValueError(
                f"X has values beyond {_LARGEST_ENTRY:g} in "
                f"{name_columns(too_large, self.feature_names)}. Rescale or clip them, or drop "
                "the rows if they stand for missing values."
            )

    def check_free_columns(self, C: float) -> None:
        """Refuse a tiny column that no penalty keeps out: its curvature would underflow."""
        threshold = _SMALLEST_FREE_COLUMN * len(self.sample_weight)
        weights = 1 if self.penalty_weights is None else self.penalty_weights
        free = self.strength(C) * weights < threshold
        if np.any(free):
            sizes = _column_sizes(self.X)
            tiny = np.flatnonzero(free & (sizes > 0) & (sizes < _SMALLEST_FREE_COLUMN))
            if len(tiny):
                raise ValueError(
                    f"X has no value above {_SMALLEST_FREE_COLUMN:g} in unpenalised "
                    f"{name_columns(tiny, self.feature_names)}. Rescale or drop it."
                )

    @contextmanager
    def solving(self) -> Iterator[None]:
        """The conditions that the solver runs under."""
        with serial_blas(), np.errstate(all="ignore"):
            try:
                yield
            except OverflowError:
                self.check_entries()
                raise


def _column_sizes(X: Any) -> np.ndarray:
    """The largest magnitude in each column, as float64."""
    if not sp.issparse(X):
        return np.maximum(X.max(axis=0), -X.min(axis=0)).astype(np.float64)
    entries, sizes = X.tocoo(copy=False), np.zeros(X.shape[1])
    np.maximum.at(sizes, entries.col, np.abs(entries.data))
    return sizes


def check_training_data(estimator: Any, X: Any, y: Any, sample_weight: Any) -> TrainingData:
    """Check the data and the shared parameters, and set ``n_features_in_``."""
    options = check_options(estimator)
    X, names = check_features(estimator, X, reset=True, finite=False), column_names(estimator, X)
    classes, encoded = _encode_labels(y, X.shape[0], estimator)
    if estimator.solver == "liblinear" and len(classes) > 2:
        raise ValueError(
            "Only binary classification is supported. solver='liblinear' stands for liblinear's "
            "two-class problem. Use solver='auto' for a multinomial model, or OneVsRestClassifier."
        )

    mass = np.ones(len(encoded))
    if sample_weight is not None:
        mass = check_weights("sample_weight", sample_weight, len(encoded), "sample", False)
        if not mass.any():
            raise ValueError("sample_weight is all zero. At least one weight must be positive.")
    if sample_weight is not None or estimator.class_weight is not None:
        mass = mass * _class_factors(estimator.class_weight, classes, encoded, mass)[encoded]
    unit = float(mass.max())

    weights = estimator.penalty_weights
    if weights is not None:
        weights = check_weights("penalty_weights", weights, X.shape[1], "feature", True)
    intercept_weight = 1 / estimator.intercept_scaling if estimator.solver == "liblinear" else 0.0
    if not estimator.fit_intercept:
        intercept_weight = np.inf
    data = TrainingData(
        X, names, classes, encoded, mass / unit, unit, weights, intercept_weight, options
    )
    if data.sample_weight.min() < 1e-6:  # The first gradient would not show a fault in these rows.
        data.check_entries()
    return data


def warn_unless_converged(status: str, optimality: float, options: Options, what: str) -> None:
    """Say why ``what`` ended without a verified optimum, and what would help."""
    if status == "converged":
        return
    residual = f"(optimality {optimality:.2e}, tol={options.tol:g})"
    if status == "unbounded":
        message = (
            f"No optimum exists for {what}: unpenalised features separate the classes, so their "
            f"coefficients could grow for ever. The model is finite and classifies as that limit "
            f"does {residual}. Use a finite C and positive penalty_weights."
        )
    elif status == "stopped":
        message = f"A callback stopped {what} before it converged {residual}."
    elif status == "stalled":
        message = (
            f"Rounding errors stopped {what} from converging {residual}. Raise tol, "
            "or centre and scale the features and clip their outliers."
        )
    else:
        faster = (
            ""
            if options[:2] == ("newglmnet", "multilevel")
            else (", or use the default solver and acceleration")
        )
        if optimality <= options.tol:
            residual += ": the objective may still be further than tol from its minimum"
        message = (
            f"After max_iter={options.max_iter} iterations, {what} did not converge {residual}. "
            f"Raise max_iter or tol, or lower C{faster}."
        )
    warn(message, ConvergenceWarning)


def history_of(solver: Solver) -> dict[str, np.ndarray]:
    """The solver's record, with the objective as the user states it where there is a penalty."""
    columns = solver.history.columns()
    columns["objective"] /= solver.iterate.strength or 1
    return columns
