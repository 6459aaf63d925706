"""The user's data and parameters, checked, in plain arrays that can be sent to another process."""

from typing import Any, NamedTuple

import numpy as np

from ..._estimators.data import check_features
from ..._estimators.labels import fitted_labels
from ..._estimators.tables import column_labels
from .._solve.options import Options
from .features import check_bounds, check_feature_groups, check_penalty_weights
from .parameters import check_options
from .samples import check_offset, combined_weights, encode_labels

_LARGEST_STRENGTH = 1e300  # It empties any model, and its products with weights stay finite.


class TrainingData(NamedTuple):
    """Everything that a fit needs but its ``C`` and ``l1_ratio``.

    The entries of ``X`` are not checked yet: the first gradient of a fit shows any fault in them.
    """

    X: Any
    feature_names: Any
    classes: np.ndarray
    encoded: np.ndarray  # Each sample's position in ``classes``.
    sample_weight: np.ndarray  # Sample weights times class weights, divided by ``weight_unit``.
    weight_unit: float  # The largest of those products, so that sums of weights cannot overflow.
    offset: np.ndarray | None  # By sample and output.
    penalty_weights: np.ndarray | None
    bounds: np.ndarray | None  # The lower and the upper ones, by feature.
    feature_groups: np.ndarray | None  # Each feature's, numbered from 0.
    standardize: bool
    intercept_weight: float  # 0 is unpenalised, inf is no intercept, and the rest is liblinear's.
    options: Options

    @property
    def n_outputs(self) -> int:
        """The rows of ``coef_``. Two classes have one."""
        return 1 if len(self.classes) == 2 else len(self.classes)

    @property
    def method(self) -> str:
        """The relaxation that solves it."""
        return self.options.method if self.feature_groups is None else "group-newton"

    def strength(self, C: Any) -> Any:
        """The penalty's factor in the solver's objective, ``loss + strength * penalty``."""
        return np.minimum(1 / self.weight_unit / C, _LARGEST_STRENGTH)

    def reweighted(self, factors: np.ndarray) -> "TrainingData":
        """The data of a fold or a half. Its other rows get no weight, so ``X`` is shared."""
        return self._replace(sample_weight=self.sample_weight * factors)

    def clip(self, coef: np.ndarray) -> np.ndarray:
        """Bring a mean of models within the bounds, which rounding can take it past."""
        if self.bounds is not None:
            coef[:, :-1] = coef[:, :-1].clip(*self.bounds)
        return coef

    def present_classes(self) -> np.ndarray:
        """Whether each class has any weight."""
        return np.bincount(self.encoded, self.sample_weight, len(self.classes)) > 0


def check_training_data(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any,
    *,
    has_l1: bool,
    reader: Any = None,
) -> TrainingData:
    """Check the data and the estimator's parameters.

    That sets ``n_features_in_`` and ``feature_names_in_`` on ``reader``, by default the estimator.
    """
    reader = estimator if reader is None else reader
    options = check_options(estimator, has_l1)
    labels = column_labels(X)
    checked = check_features(reader, X, reset=True, finite=False, keep_integers=True)
    n_samples, n_features = checked.shape
    classes, encoded = encode_labels(y, n_samples, reader)
    if estimator.solver == "liblinear" and len(classes) > 2:
        raise ValueError(
            "Only binary classification is supported. solver='liblinear' stands for liblinear's "
            "two-class problem. Use solver='auto' for a multinomial model, or OneVsRestClassifier."
        )
    weights = combined_weights(sample_weight, estimator.class_weight, classes, encoded)
    weight_unit = float(weights.max())
    intercept_weight = 1 / estimator.intercept_scaling if estimator.solver == "liblinear" else 0.0
    penalty_weights = check_penalty_weights(estimator.penalty_weights, n_features, labels)
    bounds = check_bounds(estimator.bounds, n_features, labels)
    groups = check_feature_groups(estimator.feature_groups, n_features, labels, penalty_weights)
    is_default = (options.method, options.acceleration) == ("newglmnet", "multilevel")
    if groups is not None and not (bounds is None and is_default):
        raise ValueError(
            "feature_groups has a solver of its own, which takes no bounds, solver='cdn' or other "
            "acceleration. Leave those at their defaults."
        )
    return TrainingData(
        X=checked,
        feature_names=fitted_labels(reader),
        classes=classes,
        encoded=encoded,
        sample_weight=weights / weight_unit,
        weight_unit=weight_unit,
        offset=check_offset(offset, n_samples, len(classes)),
        penalty_weights=penalty_weights,
        bounds=bounds,
        feature_groups=groups if has_l1 else None,
        standardize=bool(estimator.standardize),
        intercept_weight=intercept_weight if estimator.fit_intercept else np.inf,
        options=options,
    )
