"""The design matrix: one interface to dense and sparse data, in the layout that the user gave.

It has a last column of ones, the intercept's, which is never stored.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .lines import Lines, Transposer

_STORED_SHARE = 0.4  # The most of a dense matrix that is ever copied, unless it is tiny.
_TINY_BYTES = 1 << 19
# A shorter pass over a dense X gains under a millisecond from threads, and loses several while
# other threads spin, as those of BLAS do after each product.
_THREADED_BYTES = 1 << 25


class _DenseStore:
    """Contiguous copies of some columns of a row-major array. Idle ones make room for new ones."""

    def __init__(self, rows: Lines) -> None:
        n_samples, n_features = rows.values.shape
        tiny = _TINY_BYTES // (n_samples * rows.values.itemsize)
        self.capacity = min(n_features, max(int(_STORED_SHARE * n_features), tiny))
        self.columns = Lines(np.empty((self.capacity, n_samples), dtype=rows.values.dtype))
        self._rows = rows
        self.places = np.full(n_features, -1, dtype=np.int64)
        self._holders = np.empty(self.capacity, dtype=np.int64)
        self._n_held = 0

    def fetch(self, features: np.ndarray, n_threads: int) -> np.ndarray:
        """The line of ``columns`` that holds each of these distinct features."""
        places = self.places[features]
        missing = features[places < 0]
        if not len(missing):
            return places
        slots = np.arange(self._n_held, min(self._n_held + len(missing), self.capacity))
        if len(slots) < len(missing):
            idle = np.ones(self._n_held, dtype=bool)
            idle[places[places >= 0]] = False
            evicted = np.flatnonzero(idle)[: len(missing) - len(slots)]
            self.places[self._holders[evicted]] = -1
            slots = np.concatenate([slots, evicted])
        self._rows.copy_across(missing, self.columns, slots, n_threads)
        self.places[missing], self._holders[slots] = slots, missing
        self._n_held = min(self._n_held + len(missing), self.capacity)
        return self.places[features]


def _sparse_lines(X: Any, length: int, may_repeat: bool) -> Lines:
    bounds = np.ascontiguousarray(X.indptr, dtype=np.int64)
    indices = X.indices if X.indices.dtype == np.int32 else X.indices.astype(np.int64, copy=False)
    values, indices = (np.require(array, requirements=["C", "A"]) for array in (X.data, indices))
    return Lines(values, indices, bounds[:-1], bounds[1:], length, may_repeat)


def _canonical(X: Any) -> Any:
    """A CSC matrix with sorted columns and no repeats. The flags cached on ``X`` may be stale."""
    view = sp.csc_array(X.shape, dtype=X.dtype)
    view.data, view.indices, view.indptr = X.data, X.indices, X.indptr
    if not view.has_canonical_format:
        view = view.copy()
        view.sum_duplicates()
    return view


class Design:
    """A float32 or float64 array, CSR matrix or CSC matrix, which is never changed."""

    def __init__(self, X: Any, n_threads: int) -> None:
        self.n_samples, self.n_features = X.shape
        self.n_threads, self.sparse = n_threads, sp.issparse(X)
        self._pass_threads = n_threads if self.sparse or X.nbytes >= _THREADED_BYTES else 1
        self.entries = X.nnz if self.sparse else X.size
        self._store: Transposer | _DenseStore | None = None
        if self.sparse and X.format == "csr":
            self._lines = _sparse_lines(X, self.n_features, may_repeat=True)
            self._store = Transposer(self._lines, n_threads)
        elif self.sparse:
            self._lines = _sparse_lines(_canonical(X), self.n_samples, may_repeat=False)
        else:
            X = np.require(X, requirements="A")
            if abs(X.strides[0]) <= abs(X.strides[1]) or self.n_features == 1:
                self._lines = Lines(X.T)
            else:
                self._lines = Lines(X)
                self._store = _DenseStore(self._lines)

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """``vectors @ [X, 1]``, in one pass over ``X``."""
        out = np.empty((len(vectors), self.n_features + 1))
        product = self._lines.dot if self._store is None else self._lines.combine
        product(None, vectors, out, self._pass_threads)
        out[:, -1] = vectors.sum(axis=1)
        return out

    def scores_by_rows(self, coef: np.ndarray) -> np.ndarray:
        """``weights @ [X, 1].T``, for a row-major ``X``."""
        out = np.empty((len(coef), self.n_samples))
        self._lines.dot(None, np.ascontiguousarray(coef[:, :-1]), out, self.n_threads)
        out += coef[:, -1:]
        return out

    def at_hand(self, features: np.ndarray) -> np.ndarray:
        """Whether each of these columns can be had without a pass over sparse rows."""
        if not isinstance(self._store, Transposer):
            return np.ones(len(features), dtype=bool)
        return (self._store.places.take(features, mode="clip") >= 0) | (features == self.n_features)

    def columns(self, features: np.ndarray) -> tuple[Lines, np.ndarray, bool]:
        """Find these increasing features, copying them out of the rows if need be.

        Returns a set of lines, each feature's line in it, and whether the lines are strided
        because there was no room to copy them. All three hold until the next call.
        """
        store = self._store
        real = features[: features.searchsorted(self.n_features)]
        which = features.copy()
        which[len(real) :] = -1
        if store is None:
            return self._lines, which, False
        if isinstance(store, _DenseStore) and len(real) > store.capacity:
            return Lines(self._lines.values.T), which, True
        which[: len(real)] = store.fetch(real, self._pass_threads)
        return store.columns, which, False
