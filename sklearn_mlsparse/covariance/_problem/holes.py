"""The missing entries of a data matrix, and their distribution under a Gaussian model."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._runtime.memory import format_bytes
from ..._runtime.tasks import run_tasks, task_threads
from ..._runtime.threads import check_interrupt
from .._linalg.indexing import CHUNK_ENTRIES
from .conditional import NotDefiniteError, condition_rows

_ENTRY_BYTES = 60  # For each stored conditional covariance, with the temporaries that sum it.
# The rows are cut into strips for the threads, in a way that does not depend on their number: up to
# so many, each with at least so many entries to read or write.
_STRIPS, _STRIP_WORK = 32, 600_000
_STRIP_BYTES = 200 * CHUNK_ENTRIES  # Of the budget, for each strip that is under way.
_NEGLIGIBLE = 1e-15  # A conditional correlation under this is lost in the rounding of S anyway.


class Conditional(NamedTuple):
    """What a model with precision ``A`` expects of each row's missing entries ``m``."""

    means: np.ndarray
    """For each hole."""

    logdets: np.ndarray
    """``logdet A_mm`` for each row of the data."""

    covariance: Any
    """The weighted mean over the rows of ``inv(A_mm)``, dense or CSR, if it was asked for."""


def has_holes(X: Any) -> bool:
    """Whether there is a NaN. No temporary array is made."""
    values = X.data[: X.nnz] if sp.issparse(X) else X
    return bool(values.size and np.isnan(values.min()))


def empty_rows(X: Any) -> np.ndarray:
    """Which rows have nothing but NaN."""
    if sp.issparse(X):
        return Holes(X).counts == X.shape[1]
    empty = np.isnan(X[:, 0])
    empty[empty] = np.isnan(X[empty]).all(axis=1)
    return empty


class Holes:
    """The NaNs of a dense or sparse ``X``. An entry that a sparse one does not store is a zero."""

    def __init__(self, X: Any) -> None:
        if sp.issparse(X):
            X = sp.csr_array(X, copy=True)
            X.sum_duplicates()
            self._stored = np.flatnonzero(np.isnan(X.data))
            self.rows = X.indptr.searchsorted(self._stored, side="right") - 1
            self.columns = X.indices[self._stored]
        else:
            self.rows, self.columns = np.divmod(np.flatnonzero(np.isnan(X)), X.shape[1])
        self.X = X
        self.counts = np.bincount(self.rows, minlength=X.shape[0])
        """Of the holes in each row."""

        # Rows with the same pattern get the same hash, and so become neighbours in `_order`.
        codes = np.sin(np.arange(1.0, X.shape[1] + 1))
        hashes = np.bincount(self.rows, codes[self.columns], X.shape[0])
        incomplete = np.flatnonzero(self.counts)
        self._order = incomplete[np.argsort(hashes[incomplete], kind="stable")]
        self._by_pattern = np.argsort(hashes[self.rows], kind="stable")

    def filled(self, values: np.ndarray | float) -> Any:
        """A float64 copy of ``X``, with one of the ``values`` in each hole."""
        with np.errstate(invalid="ignore"):  # R writes NA as a signalling NaN.
            X = self.X.astype(np.float64)
        if sp.issparse(X):
            X.data[self._stored] = values
        else:
            X[self.rows, self.columns] = values
        return X

    def condition(
        self,
        location: np.ndarray,
        precision: sp.csr_array,
        shares: np.ndarray | None = None,
        budget: float = np.inf,
    ) -> Conditional:
        """Condition on the observed entries. The covariance needs the rows' ``shares``."""
        n_samples, size = self.X.shape
        work = len(self._order) * size + np.square(self.counts, dtype=np.float64).sum()
        n_strips = int(min(1 + work / _STRIP_WORK, _STRIPS))
        step = min(-(-len(self._order) // n_strips), max(1, CHUNK_ENTRIES // size))
        strips = [(self._order[top : top + step],) for top in range(0, len(self._order), step)]
        # Threads alone: sending X to a worker would take longer than the work.
        n_threads = int(min(task_threads(None), 1 + budget / _STRIP_BYTES)) if strips[1:] else 1
        shared, n_jobs = (location, precision, shares, budget), None if n_threads > 1 else 1
        total, means, logdets = _Sum(size, budget), [], np.zeros(n_samples)
        parts = run_tasks(self._condition_strip, shared, strips, n_jobs, n_threads)
        for (rows,), part in zip(strips, parts, strict=True):
            means.append(part.means)
            logdets[rows] = part.logdets
            total.add(part.covariance)
        values = location[self.columns]
        values[self._by_pattern] += np.concatenate(means)
        return Conditional(values, logdets, total.matrix)

    def _condition_strip(self, shared: tuple, rows: np.ndarray) -> Conditional:
        """For some rows, with their means less the model's."""
        location, precision, shares, budget = shared
        A = precision.indptr.astype(np.int64), precision.indices.astype(np.int32), precision.data
        room = int(min(np.square(self.counts[rows], dtype=np.float64).sum(), CHUNK_ENTRIES))
        keys, entries = np.empty(room, np.int64), np.empty(room)
        total = None if shares is None else _Sum(len(location), budget)
        with np.errstate(invalid="ignore"):
            strip = self.X[rows].toarray() if sp.issparse(self.X) else self.X[rows]
            centred = np.subtract(strip, location, order="C")
        missing, logdets = np.isnan(centred), np.zeros(len(rows))
        weights = np.zeros(len(rows)) if shares is None else shares[rows]
        while count := condition_rows(centred, weights, *A, logdets, keys, entries):
            check_interrupt()
            if total:
                total.add_entries(keys[:count], entries[:count])
        left = np.isnan(centred)
        for _, run in groupby(np.flatnonzero(left.any(axis=1)), lambda i: left[i].tobytes()):
            alike = np.array(list(run))
            logdets[alike] += _condition_sparsely(centred, alike, weights, precision, total)
        return Conditional(centred[missing], logdets, total.matrix if total else 0)


class _Sum:
    """A square ``matrix`` to which entries are added. It is dense only if it is small."""

    def __init__(self, size: int, budget: float) -> None:
        self.size, self.budget = size, budget
        self.matrix: Any = 0

    def add_entries(self, keys: np.ndarray, entries: np.ndarray) -> None:
        size = self.size
        if size * size <= min(CHUNK_ENTRIES, self.budget / _ENTRY_BYTES):
            self.add(np.bincount(keys, entries, size * size).reshape(size, size))
        else:
            self.add(sp.csr_array((entries, np.divmod(keys, size)), (size, size)))

    def add(self, matrix: Any) -> None:
        self.matrix += matrix
        if sp.issparse(matrix) and _ENTRY_BYTES * self.matrix.nnz > self.budget:
            raise MemoryError(
                f"The missing entries link over {self.matrix.nnz // 2} pairs of features, which "
                f"needs more than the {format_bytes(self.budget)} that max_memory allows. Drop the "
                "rows with the most missing entries, use a larger alpha, or raise max_memory."
            )


def _condition_sparsely(
    centred: np.ndarray,
    alike: np.ndarray,
    shares: np.ndarray,
    precision: sp.csr_array,
    total: _Sum | None,
) -> float:
    """As ``condition_rows``, for some rows ``alike`` whose ``A_mm`` is too large to invert."""
    missing = np.flatnonzero(np.isnan(centred[alike[0]]))
    own = precision[missing]
    roots = np.sqrt(precision.diagonal()[missing])
    scale = sp.diags_array(1 / roots)
    factors = splu(
        (scale @ own[:, missing] @ scale).tocsc(),
        "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    if not (factors.U.diagonal() > 0).all():
        raise NotDefiniteError
    centred[holes := np.ix_(alike, missing)] = 0
    centred[holes] = -factors.solve(scale @ (own @ centred[alike].T)).T / roots
    logdet = float(np.log(factors.U.diagonal()).sum() + 2 * np.log(roots).sum())
    if total is None:
        return logdet
    everything = np.arange(len(missing))
    for part in np.array_split(everything, 1 + len(missing) ** 2 // CHUNK_ENTRIES):
        inverse = factors.solve((everything[:, None] == part).astype(np.float64))
        rows, columns = np.nonzero(np.abs(inverse) > _NEGLIGIBLE)
        entries = shares[alike].sum() * inverse[rows, columns] / roots[rows] / roots[part[columns]]
        total.add_entries(missing[rows] * np.int64(total.size) + missing[part[columns]], entries)
        check_interrupt()
    return logdet
