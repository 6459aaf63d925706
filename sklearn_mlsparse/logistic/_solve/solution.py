"""The model at one penalty, in a form that is cheap to make by the hundred."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


def entries_of(coef: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of a matrix's stored entries, in increasing order, and their values."""
    rows = np.repeat(np.arange(coef.shape[0], dtype=np.int64), np.diff(coef.indptr))
    labels = rows * coef.shape[1] + coef.indices
    order = labels.argsort()
    return labels[order], coef.data[order]


def _matrix(
    outputs: np.ndarray, features: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> sp.csr_array:
    index = np.int32 if shape[0] * shape[1] < 2**31 else np.int64
    starts = outputs.searchsorted(np.arange(shape[0] + 1)).astype(index)
    return sp.csr_array((values, features.astype(index), starts), shape=shape)


class Solution(NamedTuple):
    """The non-zero coefficients of a matrix by output and feature, with the intercepts last."""

    labels: np.ndarray  # Flat indices, in increasing order.
    values: np.ndarray
    shape: tuple[int, int]
    status: str
    optimality: float
    n_iter: int
    error_bound: float  # On the objective over the strength, or the loss if there is no penalty.

    @classmethod
    def of(
        cls, coef: sp.csr_array, status: str, optimality: float, n_iter: int, error_bound: float
    ) -> "Solution":
        """The solution with this matrix."""
        return cls(*entries_of(coef), coef.shape, status, optimality, n_iter, error_bound)

    @property
    def coef(self) -> sp.csr_array:
        """The whole matrix."""
        return _matrix(*np.divmod(self.labels, self.shape[1]), self.values, self.shape)

    @property
    def intercepts(self) -> np.ndarray:
        """The last column."""
        n_outputs, width = self.shape
        return self.at(np.arange(width - 1, n_outputs * width, width))

    @property
    def n_features(self) -> int:
        """How many features have a coefficient in some output."""
        n_outputs, width = self.shape
        features = self.labels if n_outputs == 1 else np.unique(self.labels % width)
        return int(features.searchsorted(width - 1))

    def feature_coef(self) -> sp.csr_array:
        """The matrix without the intercepts."""
        n_outputs, width = self.shape
        outputs, features = np.divmod(self.labels, width)
        real = features < width - 1
        return _matrix(outputs[real], features[real], self.values[real], (n_outputs, width - 1))

    def at(self, labels: np.ndarray) -> np.ndarray:
        """The coefficients with these flat indices."""
        if not len(self.labels):
            return np.zeros(len(labels))
        places = self.labels.searchsorted(labels)
        stored = self.labels.take(places, mode="clip") == labels
        return np.where(stored, self.values.take(places, mode="clip"), 0)
