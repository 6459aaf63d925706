"""Reading a parameter that holds a number for each sample or each feature."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .tables import missing_entries


def as_floats(name: str, values: Any) -> np.ndarray:
    """``values`` as a float64 array of any shape, with NaN for each missing entry."""
    if sp.issparse(values):
        raise ValueError(f"{name} must be a dense array: a sparse one drops its zeros.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got {array.dtype}.")
        if array.dtype.kind == "O":
            array = np.where(missing_entries(array), np.nan, array)
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from error
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def one_for_each(name: str, values: Any, length: int, what: str) -> np.ndarray:
    """A float for each of ``length`` things, which the user may give as one for them all."""
    array = as_floats(name, values)
    if array.ndim == 0:
        return np.full(length, array)
    if array.shape != (length,):
        raise ValueError(
            f"{name} must have one entry for each of the {length} {what}s; got shape {array.shape}."
        )
    return array


def check_weights(
    name: str, weights: Any, length: int, what: str, *, infinite: bool = False
) -> np.ndarray:
    """As :func:`one_for_each`, for numbers that are not negative. None means ones."""
    if weights is None:
        return np.ones(length)
    weights = one_for_each(name, weights, length, what)
    faulty = ~(weights >= 0) if infinite else ~((weights >= 0) & (weights < np.inf))
    if faulty.any():
        at = faulty.argmax()
        raise ValueError(
            f"{name} must not be negative{' or' if infinite else ', infinite or'} NaN; "
            f"{what} {at} has {weights[at]}."
        )
    return weights


def check_sample_weight(sample_weight: Any, n_samples: int) -> np.ndarray:
    """As :func:`check_weights`, and at least one must be positive."""
    weights = check_weights("sample_weight", sample_weight, n_samples, "sample")
    if not weights.any():
        raise ValueError("sample_weight is all zero. At least one weight must be positive.")
    return weights
