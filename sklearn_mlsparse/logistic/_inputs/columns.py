"""The magnitudes and spreads of X's columns, measured without copying X or making it dense."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._estimators.data import check_finite
from ..._reporting.messages import name_columns

# The largest size of an entry. Newton's method needs a step for each factor of e in an outlier.
LARGEST_ENTRY = 1e30
# The least magnitude of a column that is fitted. Its squares must not underflow, even when they are
# multiplied by the curvature of a confidently classified sample.
SMALLEST_COLUMN = 1e-100
# Entries in a block of X. Smaller blocks stay in a faster cache, and take more calls into NumPy.
_BLOCK_ENTRIES = 1 << 16


def check_entries(X: Any, names: Any) -> None:
    """Refuse NaN, infinity and entries that are too large to fit."""
    check_finite(X, names)
    values = X.data[: X.nnz] if sp.issparse(X) else X
    if max(values.max(initial=0), -values.min(initial=0)) > LARGEST_ENTRY:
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
        return np.maximum(X.max(axis=0), -X.min(axis=0)).astype(np.float64)
    entries, sizes = X.tocoo(copy=False), np.zeros(X.shape[1])
    np.maximum.at(sizes, entries.col, np.abs(entries.data))
    return sizes


def means_and_deviations(X: Any, sample_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and standard deviation of each column, with the total weight as divisor.

    One pass sums the differences from the heaviest row, and their squares. A large mean then costs
    no accuracy, and a column that is constant on the rows with weight has a deviation of exactly 0.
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
    return origin + first, np.where(second > 0, deviations, np.abs(first))


def _dense_moments(X: np.ndarray, shares: np.ndarray, origin: np.ndarray) -> np.ndarray:
    (n_samples, n_features), moments = X.shape, np.zeros((2, X.shape[1]))
    if abs(X.strides[0]) <= abs(X.strides[1]):
        height = min(n_samples, _BLOCK_ENTRIES)
    else:
        height = max(_BLOCK_ENTRIES // n_features, min(n_samples, 16))
    width = _BLOCK_ENTRIES // height
    for top in range(0, n_samples, height):
        rows = slice(top, top + height)
        for left in range(0, n_features, width):
            columns = slice(left, left + width)
            differences = X[rows, columns] - origin[columns]
            moments[0, columns] += shares[rows] @ differences
            moments[1, columns] += shares[rows] @ np.square(differences, out=differences)
    return moments


def _sparse_moments(X: Any, shares: np.ndarray, origin: np.ndarray) -> np.ndarray:
    moments, stored = np.zeros((2, X.shape[1])), np.zeros((2, X.shape[1]))
    has_weight = (shares > 0).astype(np.float64)
    for rows, columns, block in _sparse_blocks(X):
        if block.format == "csr":
            differences = block.data - origin[block.indices]
        else:
            differences = block.data - np.repeat(origin[columns], np.diff(block.indptr))
        sums = block.T  # ``sums @ v`` adds up each column's entries, weighted by ``v``.
        sums.data = differences
        moments[0, columns] += sums @ shares[rows]
        sums.data *= differences
        moments[1, columns] += sums @ shares[rows]
        sums.data[:] = 1
        stored[0, columns] += sums @ shares[rows]
        stored[1, columns] += sums @ has_weight[rows]
    # The zeros that are not stored. Counting them tells "none" exactly, where the shares round.
    unstored = np.where(stored[1] < has_weight.sum(), np.maximum(1 - stored[0], 0), 0)
    return moments + unstored * np.array([-origin, origin**2])


def _sparse_blocks(X: Any) -> Iterator[tuple[slice, slice, Any]]:
    """Copies of a few rows of a CSR matrix, or columns of a CSC one, with no entry repeated."""
    by_rows = X.format == "csr"
    # Each block of rows costs a pass over all the columns, so it has at least as many entries.
    size = max(_BLOCK_ENTRIES, X.shape[1] * by_rows)
    cuts = np.searchsorted(X.indptr, np.arange(size, X.nnz, size))
    for start, stop in pairwise(np.unique([0, *cuts, len(X.indptr) - 1]).tolist()):
        index = (slice(start, stop), slice(None))[:: 1 if by_rows else -1]
        block = X[index]
        block.sum_duplicates()
        yield index[0], index[1], block
