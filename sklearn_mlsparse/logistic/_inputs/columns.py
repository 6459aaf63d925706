"""The magnitudes and spreads of X's columns, measured without copying X or making it dense."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._estimators.data import check_finite, only_rounding
from ..._reporting.messages import name_columns
from ..._runtime.threads import check_interrupt
from .._design.store import float_type
from .moments import add_dense_moments, add_sparse_moments

# The largest size of an entry. Newton's method needs a step for each factor of e in an outlier.
LARGEST_ENTRY = 1e30
# The least magnitude of a column that is fitted. Its squares must not underflow, even when they are
# multiplied by the curvature of a confidently classified sample.
SMALLEST_COLUMN = 1e-100
# The entries that a kernel reads between looks for Ctrl-C. Integers are converted so many at once.
_SLAB_ENTRIES = 1 << 21


def check_entries(X: Any, names: Any) -> None:
    """Refuse NaN, infinity and entries that are too large to fit."""
    check_finite(X, names)
    values = X.data[: X.nnz] if sp.issparse(X) else X
    if max(float(values.max(initial=0)), -float(values.min(initial=0))) > LARGEST_ENTRY:
        too_large = np.flatnonzero(_magnitudes(X) > LARGEST_ENTRY)
        raise ValueError(
            f"X has values beyond {LARGEST_ENTRY:g} in {name_columns(too_large, names)}. Rescale "
            "or clip them, or drop the rows if they stand for missing values."
        )


def check_tiny_columns(X: Any, names: Any, penalties: np.ndarray) -> None:
    """Refuse a column that is too small to fit, unless its penalty keeps it out of the model."""
    unpenalised = penalties < SMALLEST_COLUMN * X.shape[0]
    if unpenalised.any():
        sizes = _magnitudes(X)
        tiny = np.flatnonzero(unpenalised & (sizes > 0) & (sizes < SMALLEST_COLUMN))
        if len(tiny):
            raise ValueError(
                f"X has no value above {SMALLEST_COLUMN:g} in unpenalised "
                f"{name_columns(tiny, names)}. Rescale or drop it."
            )


def _magnitudes(X: Any) -> np.ndarray:
    """The largest absolute value in each column, as float64."""
    if not sp.issparse(X):
        return np.maximum(X.max(axis=0), -X.min(axis=0).astype(np.float64))
    entries, sizes = X.tocoo(copy=False), np.zeros(X.shape[1])
    np.maximum.at(sizes, entries.col, np.abs(entries.data))
    return sizes


def means_and_deviations(X: Any, sample_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and standard deviation of each column, with the total weight as divisor.

    One pass sums the differences from the heaviest row, and their squares. A large mean then costs
    no accuracy, and a column that is constant on the rows with weight, or would be but for
    rounding, has a deviation of exactly 0.
    """
    shares, heaviest = sample_weight / sample_weight.sum(), int(sample_weight.argmax())
    if sp.issparse(X):
        origin = X[[heaviest]].toarray()[0].astype(np.float64)
        first, second = _sparse_moments(X, shares, origin)
    else:
        origin = X[heaviest].astype(np.float64)
        first, second = _dense_moments(X, shares, origin)
    deviations = np.sqrt(np.maximum(second - first**2, 0))
    # Where the squares underflowed, the column must not pass for a constant one.
    means, deviations = origin + first, np.where(second > 0, deviations, np.abs(first))
    deviations[only_rounding(X, means, deviations)] = 0
    return means, deviations


def _dense_moments(X: np.ndarray, shares: np.ndarray, origin: np.ndarray) -> np.ndarray:
    moments, by_rows = np.zeros((2, X.shape[1])), abs(X.strides[0]) > abs(X.strides[1])
    for rows, columns in _slabs(X, by_rows):
        add_dense_moments(
            X=np.require(X[rows, columns], float_type(X), "A"),
            shares=shares[rows],
            origin=origin[columns],
            first=moments[0, columns],
            second=moments[1, columns],
            by_rows=by_rows,
        )
    return moments


def _sparse_moments(X: Any, shares: np.ndarray, origin: np.ndarray) -> np.ndarray:
    moments, by_rows = np.zeros((2, X.shape[1])), X.format == "csr"
    nonzero_share, nonzero_count = np.zeros(X.shape[1]), np.zeros(X.shape[1], dtype=np.int64)
    data = np.require(X.data, requirements=["C", "A"])
    indices = np.require(X.indices, np.promote_types(X.indices.dtype, np.int32), ["C", "A"])
    for rows, columns in _slabs(X, by_rows):
        lines = rows if by_rows else columns
        add_sparse_moments(
            data=data,
            indices=indices,
            indptr=X.indptr[lines.start : lines.stop + 1].astype(np.int64),
            shares=shares[rows],
            origin=origin[columns],
            first=moments[0, columns],
            second=moments[1, columns],
            nonzero_share=nonzero_share[columns],
            nonzero_count=nonzero_count[columns],
            by_rows=by_rows,
        )
    # The share of the zeros. The count says exactly when there are none, where the shares round.
    zeros = np.where(nonzero_count < np.count_nonzero(shares), np.maximum(1 - nonzero_share, 0), 0)
    return moments + zeros * np.array([-origin, origin**2])


def _slabs(X: Any, by_rows: bool) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of successive parts of ``X``, which are cut along one axis."""
    length = X.shape[0 if by_rows else 1]
    step = max(_SLAB_ENTRIES * length // max(X.size, 1), 1)
    for start in range(0, length, step):
        check_interrupt()
        part = slice(start, start + step)
        yield (part, slice(None)) if by_rows else (slice(None), part)
