"""The design matrix: one interface to dense and sparse data, in the layout that the user gave.

It has a last column of ones, the intercept's, which is never stored.
"""

import copy
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from .costs import CACHED, STEP_OVERHEAD
from .lines import Lines
from .store import DenseStore, float_type, store_capacity
from .transpose import Transposer

T = TypeVar("T")


def _sparse_lines(X: Any, length: int) -> Lines:
    bounds = np.ascontiguousarray(X.indptr, dtype=np.int64)
    indices = X.indices if X.indices.dtype == np.int32 else X.indices.astype(np.int64, copy=False)
    values, indices = (np.require(array, requirements=["C", "A"]) for array in (X.data, indices))
    return Lines(values, indices, bounds[:-1], bounds[1:], length)


def _canonical(X: Any) -> Any:
    """A CSC matrix with sorted columns and no repeats. The flags cached on ``X`` may be stale."""
    view = sp.csc_array(X.shape, dtype=X.dtype)
    view.data, view.indices, view.indptr = X.data, X.indices, X.indptr
    if not view.has_canonical_format:
        view = view.copy()
        view.sum_duplicates()
    return view


class Design:
    """An array of floats, integers or booleans, or a CSR or CSC matrix of floats. It never changes.

    Unless ``X`` holds floats by columns, the design keeps copies of the columns that it is asked
    for. So it serves one fit at a time: fits that run side by side each take :meth:`for_task`.
    """

    def __init__(self, X: Any, n_threads: int) -> None:
        self.X, (self.n_samples, self.n_features) = X, X.shape
        self.n_threads, self.sparse = n_threads, sp.issparse(X)
        self._has_integers = X.dtype.kind != "f"
        self.entries = X.nnz if self.sparse else X.size
        if self.sparse and X.format == "csr":
            self._lines, self._by_rows = _sparse_lines(X, self.n_features), True
        elif self.sparse:
            self._lines, self._by_rows = _sparse_lines(_canonical(X), self.n_samples), False
        else:
            X = np.require(X, requirements="A")
            self._by_rows = abs(X.strides[0]) > abs(X.strides[1]) and self.n_features > 1
            self._lines = Lines(X if self._by_rows else X.T)
        self._store: Transposer | DenseStore | None = None  # Made on first use.
        self._shared: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something derived from ``X``, which is made once for this design and all its tasks."""
        with self._lock:
            if key not in self._shared:
                self._shared[key] = make()
            return self._shared[key]

    def for_task(self, n_threads: int = 1) -> "Design":
        """A design of the same ``X``, for one of many fits. Any thread may call this.

        The tasks share one copy of a CSR matrix's columns. Each copies dense ones for itself.
        """
        design = copy.copy(self)
        design.n_threads, design._store = n_threads, None
        if self._by_rows and self.sparse:
            design._lines, design._by_rows = self.shared("columns", self._all_columns), False
        return design

    def _all_columns(self) -> Lines:
        transposer = Transposer(self._lines, self.n_threads)
        transposer.fetch(np.arange(self.n_features, dtype=np.int64), self.n_threads)
        return transposer.columns

    def _threads_for_a_pass(self) -> int:
        """One, if a second would save less than a step's fixed cost. It would lose as much whenever
        other threads spin, as those of BLAS do after a product with a dense ``X``."""
        return self.n_threads if self.sparse or self.entries / 2 > STEP_OVERHEAD else 1

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """``vectors @ [X, 1]`` in float64. Many vectors go at the rate of a matrix product."""
        n_threads = self.n_threads if len(vectors) > 1 else self._threads_for_a_pass()
        product = self._lines.combine if self._by_rows else self._lines.dot
        out = product(None, vectors, n_threads, spare=1)
        out[:, -1] = vectors.sum(axis=1)
        return out

    def scores(self, coef: np.ndarray) -> np.ndarray:
        """``coef @ [X, 1].T`` in float64, for one or many models."""
        product = self._lines.dot if self._by_rows else self._lines.combine
        return product(None, np.ascontiguousarray(coef[:, :-1]), self.n_threads) + coef[:, -1:]

    def _float_lines(self) -> Iterator[tuple[slice, Lines]]:
        """The rows or the columns, as they are stored. Integers are converted a block at a time."""
        if not self._has_integers:
            yield slice(None), self._lines
            return
        values = self._lines.values
        step = 1 + 16 * CACHED // values.shape[1]
        for first in range(0, len(values), step):
            part = slice(first, first + step)
            yield part, Lines(values[part].astype(float_type(values)))

    def weigh(self, vector: np.ndarray) -> np.ndarray:
        """Three rows, for ``x = [X, 1]``: ``vector @ x**2``, ``vector @ abs(x)``, and
        ``abs(x).max(0)``. Entries that a CSR matrix repeats are taken one by one."""
        sums, n_threads = np.zeros((3, self.n_features)), self._threads_for_a_pass()
        for part, lines in self._float_lines():
            if self._by_rows:
                more = lines.weigh_across(None, vector[part], n_threads)
                sums[:2], sums[2] = sums[:2] + more[:2], np.maximum(sums[2], more[2])
            else:
                sums[:, part] = lines.weigh(None, vector, n_threads)
        return np.column_stack([sums, [vector.sum(), vector.sum(), 1]])

    def squared_norms(self, factors: np.ndarray) -> np.ndarray:
        """``[X, 1]**2 @ factors``. Entries that a CSR matrix repeats are taken one by one."""
        norms, n_threads = np.full(self.n_samples, factors[-1]), self._threads_for_a_pass()
        for part, lines in self._float_lines():
            if self._by_rows:
                norms[part] += lines.weigh(None, factors[:-1], n_threads)[0]
            else:
                norms += lines.weigh_across(None, factors[:-1][part], n_threads)[0]
        return norms

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each row's shares of the columns' sums of squares, added up. All are positive."""
        squares = self.weigh(np.ones(self.n_samples))[0]
        return self.squared_norms(1 / np.maximum(squares, np.finfo(float).tiny))

    def at_hand(self, features: np.ndarray) -> np.ndarray:
        """Whether each of these columns can be had without a pass over the rows of a CSR matrix."""
        if not (self.sparse and self._by_rows):
            return np.ones(len(features), dtype=bool)
        is_intercept = features == self.n_features
        if not isinstance(self._store, Transposer):
            return is_intercept
        return (self._store.places.take(features, mode="clip") >= 0) | is_intercept

    def columns(self, features: np.ndarray) -> tuple[Lines, np.ndarray, bool]:
        """Find these increasing features, copying them out of the rows if need be.

        Returns some columns, each feature's place among them (-1 for the intercept), and whether
        they are strided because there was no room to copy them. All hold until the next call.
        """
        stored = features[: features.searchsorted(self.n_features)]
        which = features.copy()
        which[len(stored) :] = -1
        if not (self._by_rows or self._has_integers):
            return self._lines, which, False
        if not (self.sparse or self._has_integers) and len(stored) > store_capacity(self.X):
            return Lines(self._lines.values.T), which, True
        columns, which[: len(stored)] = self._copy_columns(stored)
        return columns, which, False

    def _needs_most(self, transposer: Transposer, features: np.ndarray) -> bool:
        """Whether to turn a tall CSR matrix into columns for good, at the first request for some.

        If those hold most of the entries, the rest cost less now than in later passes, and
        gradients come sooner from the columns too.
        """
        is_tall = self.n_samples > 2 * CACHED
        return is_tall and 2 * transposer.entries(features) > self.entries

    def _copy_columns(self, features: np.ndarray) -> tuple[Lines, np.ndarray]:
        store, n_threads = self._store, self._threads_for_a_pass()
        if not self.sparse:  # Integers cannot be read strided, so their store may have to grow.
            if not (isinstance(store, DenseStore) and len(features) <= store.capacity):
                capacity = len(features) if self._has_integers else store_capacity(self.X)
                store = self._store = DenseStore(self.X, capacity)
            return store.columns, store.fetch(features)
        if not isinstance(store, Transposer):
            store = self._store = Transposer(self._lines, n_threads)
            if self._needs_most(store, features):
                store.fetch(np.arange(self.n_features, dtype=np.int64), n_threads)
                self._lines, self._by_rows = store.columns, False
        return store.columns, store.fetch(features, n_threads)
