"""``penalty_weights``, stored as a list of pairs, and one weight for all the others."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._estimators.numbers import as_floats
from .._linalg.precision import Precision

_ZERO = -1.0  # Stands for a weight of 0, because a sparse matrix drops zeros.


class PenaltyWeights:
    """Symmetric multipliers of the penalty. Pairs that are not listed have the weight ``others``.

    That is 1, or infinite to forbid them.
    """

    def __init__(self, listed: sp.csr_array, diagonal: np.ndarray, others: float = 1.0) -> None:
        self._listed = listed
        self.diagonal, self.others = diagonal, others

    @classmethod
    def of_pairs(
        cls,
        rows: np.ndarray,
        columns: np.ndarray,
        weights: np.ndarray,
        diagonal: np.ndarray,
        others: float = 1.0,
    ) -> "PenaltyWeights":
        """From off-diagonal pairs, each of which comes once."""
        rows, columns = rows.astype(np.int32), columns.astype(np.int32)
        values = np.where(weights == 0, _ZERO, weights)
        listed = Precision(
            rows, columns, values.astype(np.float64), np.zeros(len(diagonal))
        ).to_csr()
        listed.eliminate_zeros()
        return cls(listed, diagonal, others)

    @property
    def n_listed(self) -> int:
        """The number of off-diagonal entries that have a weight of their own."""
        return self._listed.nnz

    def listed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``(rows, columns, weights)`` of those entries, in both triangles."""
        entries = self._listed.tocoo()
        return entries.row, entries.col, np.maximum(entries.data, 0)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The weight of each off-diagonal pair."""
        if not len(rows):
            return np.ones(0)
        stored = np.asarray(self._listed[rows, columns]).ravel()
        return np.where(stored == 0, self.others, np.maximum(stored, 0))

    def divide(
        self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, free: float
    ) -> np.ndarray:
        """Each pair's value over its weight, and ``free`` where that weight is 0."""
        weights = self.at(rows, columns)
        with np.errstate(over="ignore"):
            return np.divide(values, weights, out=np.full(len(values), free), where=weights > 0)

    def subset(self, variables: np.ndarray) -> "PenaltyWeights | None":
        """The weights among some variables, or None if those of all their pairs are 1."""
        listed = self._listed[variables][:, variables]
        listed.sort_indices()
        plain = not listed.nnz and self.others == 1
        return None if plain else PenaltyWeights(listed, self.diagonal[variables], self.others)


def weighted(penalties: np.ndarray, penalty_weights: np.ndarray) -> np.ndarray:
    """Their product, where an infinite weight forbids an edge even if its penalty is 0."""
    forbidden = np.isinf(penalty_weights)
    with np.errstate(over="ignore"):
        return np.where(forbidden, np.inf, penalties * np.where(forbidden, 1, penalty_weights))


def check_weights(penalty_weights: Any, size: int) -> PenaltyWeights | None:
    """Read either form of ``penalty_weights``. A labelled matrix must be aligned already."""
    if penalty_weights is None:
        return None
    if sp.issparse(penalty_weights):
        raise ValueError(
            "penalty_weights cannot be a sparse matrix, which drops the zeros that free an edge. "
            "Pass a dense matrix, or a tuple (rows, columns, values) of the weights that are not 1."
        )
    read = _from_tuple if isinstance(penalty_weights, tuple) else _from_matrix
    rows, columns, values = read(penalty_weights, size)
    diagonal = np.ones(size)
    diagonal[rows[rows == columns]] = values[rows == columns]
    keep = (rows != columns) & (values != 1)
    return PenaltyWeights.of_pairs(rows[keep], columns[keep], values[keep], diagonal)


def _numbers(values: Any) -> np.ndarray:
    values = as_floats("penalty_weights", values)
    if not (values >= 0).all():
        raise ValueError(
            "penalty_weights must not be negative or NaN. Use 0 to free an edge, inf to forbid it."
        )
    return values


def _from_tuple(penalty_weights: tuple, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tuple is ``(rows, columns, values)``, unless it is the rows of a matrix."""
    square = len(penalty_weights) == size and all(
        hasattr(row, "__len__") and np.ndim(row) and len(row) == size for row in penalty_weights
    )
    if not square:
        return _from_triplets(penalty_weights, size)
    try:
        triplets = _from_triplets(penalty_weights, size)
    except ValueError:
        return _from_matrix(penalty_weights, size)
    try:
        _from_matrix(penalty_weights, size)
    except ValueError:
        return triplets
    raise ValueError(
        "penalty_weights is ambiguous: this tuple is both a symmetric 3 x 3 matrix and valid "
        "(rows, columns, values). Pass the weights as a 3 x 3 NumPy array."
    )


def _from_matrix(penalty_weights: Any, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix = _numbers(penalty_weights)
    if matrix.shape != (size, size):
        raise ValueError(
            f"penalty_weights has shape {matrix.shape}, but X has {size} features. Pass a "
            f"({size}, {size}) matrix or a tuple (rows, columns, values)."
        )
    differs = matrix != 1
    rows, columns = np.nonzero(np.triu(differs | differs.T))
    values = matrix[rows, columns]
    unequal = np.flatnonzero(~np.isclose(values, matrix[columns, rows], rtol=1e-6, atol=0))
    if unequal.size:
        i, j = rows[unequal[0]], columns[unequal[0]]
        raise ValueError(
            f"penalty_weights must be symmetric, but entry ({i}, {j}) is {matrix[i, j]} and "
            f"entry ({j}, {i}) is {matrix[j, i]}."
        )
    return rows, columns, values


def _from_triplets(penalty_weights: tuple, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(penalty_weights) != 3:
        raise ValueError("penalty_weights as a tuple must be (rows, columns, values).")
    rows, columns, values = (
        np.asarray(penalty_weights[0]),
        np.asarray(penalty_weights[1]),
        _numbers(penalty_weights[2]),
    )
    if rows.ndim != 1 or rows.shape != columns.shape or values.shape not in ((), rows.shape):
        raise ValueError(
            "The rows, columns and values of penalty_weights must be one-dimensional and equally "
            f"long; got shapes {rows.shape}, {columns.shape} and {values.shape}."
        )
    for index in (rows, columns):
        if index.size and (index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= size):
            raise ValueError(
                f"The rows and columns of penalty_weights must be integers from 0 to {size - 1}."
            )
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    values = np.broadcast_to(values, rows.shape)
    keys = np.minimum(rows, columns) * size + np.maximum(rows, columns)
    keys, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    clashes = np.flatnonzero(values != values[first][inverse])
    if clashes.size:
        raise ValueError(
            f"penalty_weights gives the pair ({rows[clashes[0]]}, {columns[clashes[0]]}) two "
            "different weights. The weights are symmetric, so list each pair once."
        )
    return keys // size, keys % size, values[first]
