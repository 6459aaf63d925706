"""Contiguous copies of the columns of an array of rows or of integers, made when needed."""

from itertools import product

import numpy as np

from .costs import BAND, CACHED
from .lines import Lines

# The largest share of the columns that a store holds. More saves strided reads, and costs memory.
_STORED_SHARE = 0.4


def store_capacity(X: np.ndarray) -> int:
    """How many columns of this array a store may hold. What fits in the cache is always allowed."""
    n_samples, n_features = X.shape
    return min(n_features, max(int(_STORED_SHARE * n_features), CACHED // n_samples))


def float_type(X: np.ndarray) -> np.dtype:
    """The narrower float that holds each entry, if either does."""
    return np.promote_types(X.dtype, np.float32)


class DenseStore:
    """A cache of columns, as floats. ``columns`` takes memory only as it is filled."""

    def __init__(self, X: np.ndarray, capacity: int) -> None:
        n_samples, n_features = X.shape
        self._X, self.capacity = X, capacity
        self.columns = Lines(np.empty((capacity, n_samples), dtype=float_type(X)))
        self._slot_of_feature = np.full(n_features, -1, dtype=np.int64)
        self._feature_in_slot = np.empty(self.capacity, dtype=np.int64)
        self._n_held = 0

    def fetch(self, features: np.ndarray) -> np.ndarray:
        """The line of ``columns`` that holds each of these distinct features.

        Columns that are not asked for make room for new ones, so that the store grows no larger
        than the largest request: new memory costs about as much as a copy.
        """
        held = self._slot_of_feature[features]
        missing = features[held < 0]
        if not len(missing):
            return held
        stop = min(self._n_held + len(missing), max(self._n_held, len(features)))
        slots = np.arange(self._n_held, stop, dtype=np.int64)
        if len(slots) < len(missing):
            unwanted = np.ones(self._n_held, dtype=bool)
            unwanted[held[held >= 0]] = False
            evicted = np.flatnonzero(unwanted)[: len(missing) - len(slots)]
            self._slot_of_feature[self._feature_in_slot[evicted]] = -1
            slots = np.concatenate([slots, evicted])
        self._copy(missing, slots)
        self._slot_of_feature[missing], self._feature_in_slot[slots] = slots, missing
        self._n_held = stop
        return self._slot_of_feature[features]

    def _copy(self, features: np.ndarray, slots: np.ndarray) -> None:
        # A tile of so many columns by so many rows is read in runs, in either layout.
        for first, top in product(range(0, len(slots), BAND), range(0, len(self._X), 16 * BAND)):
            part, rows = slice(first, first + BAND), slice(top, top + 16 * BAND)
            self.columns.values[slots[part], rows] = self._X[rows, features[part]].T
