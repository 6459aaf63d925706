"""Checks of what the user gives for each sample: its class, its weight and its offset."""

from typing import Any

import numpy as np
from sklearn.utils import column_or_1d
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from ..._estimators.numbers import as_floats, check_sample_weight, check_weights
from ..._estimators.parameters import check_option
from ..._estimators.tables import missing_entries


def check_labels(y: Any, *, warn: bool = True) -> np.ndarray:
    """``y`` as a vector in which no label is missing. A column is flattened, and may ``warn``."""
    if type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind in "biu":
        return y
    if np.ma.is_masked(y):
        _refuse_missing(np.ma.getmaskarray(y), "masked entries")
    given = np.asarray(y)
    if given.dtype.kind in "SU" and not isinstance(y, np.ndarray):
        given = np.asarray(y, dtype=object)  # NumPy wrote any NaN among the text as "nan".
    if given.dtype.kind == "O" and given.ndim:
        _refuse_missing(missing_entries(given), "NaN, None or NA")
    elif given.dtype.kind in "fmM" and given.ndim:
        _refuse_missing(~np.isfinite(given), "NaN or infinity")
    labels = np.asarray(column_or_1d(y, warn=warn))
    if labels.dtype.kind == "O" and len({isinstance(label, str) for label in labels}) > 1:
        raise ValueError("y mixes text with numbers. Give all the samples labels of one kind.")
    return labels


def _refuse_missing(missing: np.ndarray, what: str) -> None:
    if missing.any():
        raise ValueError(
            f"Input y contains {what} (missing labels), first at sample "
            f"{np.nonzero(missing)[0][0]}. Drop the samples without a label."
        )


def encode_labels(y: Any, n_samples: int, estimator: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each sample's position among them."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    y = check_labels(y)
    _check_length(y, n_samples)
    if y.dtype.kind not in "biu":
        check_classification_targets(y)
    classes = np.unique(y)
    if len(classes) < 2:
        raise ValueError(
            f"Logistic regression needs samples of at least 2 classes, but y has only one class: "
            f"{classes.tolist()[0]!r}."
        )
    if len(classes) > 2 and y.dtype.kind in "iu":
        check_classification_targets(y)  # Warns where y looks like a regression target.
    return classes, classes.searchsorted(y)


def find_labels(y: Any, classes: np.ndarray, n_samples: int) -> np.ndarray:
    """Each sample's position among the ``classes`` of a fitted model, or past their end."""
    y = check_labels(y, warn=False)
    _check_length(y, n_samples)
    labels, inverse = np.unique(y, return_inverse=True)
    positions = {label: at for at, label in enumerate(classes.tolist())}
    # Each unknown label becomes a class of its own, which the model never predicts.
    found = [positions.setdefault(label, len(positions)) for label in labels.tolist()]
    return np.array(found, dtype=np.int64)[inverse]


def _check_length(y: np.ndarray, n_samples: int) -> None:
    if len(y) != n_samples:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {n_samples} and y has {len(y)}."
        )


def combined_weights(
    sample_weight: Any, class_weight: Any, classes: np.ndarray, encoded: np.ndarray
) -> np.ndarray:
    """Each sample's own weight times that of its class. A whole class may end up with none."""
    weights = check_sample_weight(sample_weight, len(encoded))
    if class_weight is None:
        return weights
    if isinstance(class_weight, dict):
        factors = compute_class_weight(class_weight, classes=classes, y=classes)
        factors = check_weights("class_weight", factors, len(classes), "class label")
    elif isinstance(class_weight, str):
        check_option("class_weight", class_weight, ("balanced", None))
        totals = np.bincount(encoded, weights / weights.max())
        factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
    else:
        raise ValueError(
            "class_weight must be a dict from class to weight, 'balanced' or None; "
            f"got {class_weight!r}."
        )
    weights = weights * factors[encoded]
    if not weights.any():
        raise ValueError("class_weight is zero for every class that has any sample_weight.")
    return weights


def check_groups(groups: Any, n_samples: int) -> np.ndarray | None:
    """A number for each sample's group."""
    if groups is None:
        return None
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (n_samples,) or missing_entries(labels).any():
        raise ValueError(
            f"groups must have a label for each of the {n_samples} samples, none of them missing; "
            f"got shape {labels.shape}."
        )
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def check_score_weights(sample_weight: Any) -> Any:
    """The weights of a score, for scikit-learn's metrics, which would not see a mask."""
    if np.ma.is_masked(sample_weight):
        raise ValueError("sample_weight has masked entries. Give those samples a weight of 0.")
    return sample_weight


def check_offset(offset: Any, n_samples: int, n_classes: int) -> np.ndarray | None:
    """The known terms of the scores, with a row for each sample and a column for each output."""
    if offset is None:
        return None
    offset = as_floats("offset", offset)
    shape = (n_samples,) if n_classes == 2 else (n_samples, n_classes)
    if offset.ndim == 0:
        offset = np.full(shape, offset)
    if offset.shape != shape:
        meaning = "log odds of the second class" if n_classes == 2 else "score of each class"
        raise ValueError(
            f"offset must have shape {shape}, for each sample's known term in the {meaning}; "
            f"got shape {offset.shape}."
        )
    faulty = ~np.isfinite(offset)
    if faulty.any():
        raise ValueError(
            f"offset contains NaN or infinity, first at sample {np.nonzero(faulty)[0][0]}. Drop "
            "those samples, or use 0 where nothing is known."
        )
    return offset.reshape(n_samples, -1)
