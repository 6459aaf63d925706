"""The missing entries of a data matrix, and their distribution under a Gaussian model."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._runtime.memory import format_bytes
from ..._runtime.threads import check_interrupt
from .._linalg.indexing import CHUNK_ENTRIES
from .conditional import condition_rows

_ENTRY_BYTES = 60  # For each stored conditional covariance, with the temporaries that sum it.
_NEGLIGIBLE = 1e-15  # A conditional correlation under this is lost in the rounding of S anyway.


class Conditional(NamedTuple):
    """What a model with precision ``A`` expects of each row's missing entries ``m``."""

    means: np.ndarray
    """For each hole."""

    logdets: np.ndarray
    """``logdet A_mm`` for each row of the data."""

    covariance: np.ndarray | sp.csr_array | None
    """The weighted mean over the rows of ``inv(A_mm)``."""


def has_holes(X: Any) -> bool:
    """Whether there is a NaN. No temporary array is made."""
    values = X.data[: X.nnz] if sp.issparse(X) else X
    return bool(values.size and np.isnan(values.min()))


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
            self.rows, self.columns = np.nonzero(np.isnan(X))
        self.X = X
        self.counts = np.bincount(self.rows, minlength=X.shape[0])
        """Of the holes in each row."""

        # Rows with the same pattern get the same hash, and so become neighbours in `_order`.
        codes = np.random.default_rng(0).random(X.shape[1])
        hashes = np.bincount(self.rows, codes[self.columns], X.shape[0])
        incomplete = np.flatnonzero(self.counts)
        self._order = incomplete[np.argsort(hashes[incomplete], kind="stable")]
        self._by_pattern = np.argsort(hashes[self.rows], kind="stable")

    def filled(self, values: np.ndarray) -> Any:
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
        arrays = (
            precision.indptr.astype(np.int64),
            precision.indices.astype(np.int32),
            precision.data,
        )
        room = int(min(np.square(self.counts, dtype=np.float64).sum(), CHUNK_ENTRIES))
        keys, entries = np.empty(room, np.int64), np.empty(room)
        total = None if shares is None else _Sum(size, budget)
        means, logdets = [], np.zeros(n_samples)
        step = max(1, CHUNK_ENTRIES // size)
        for top in range(0, len(self._order), step):
            rows = self._order[top : top + step]
            strip = self.X[rows]
            with np.errstate(invalid="ignore"):
                strip = strip.toarray() if sp.issparse(strip) else strip
                centred = np.subtract(strip, location, order="C")
            missing, own, done = np.isnan(centred), np.zeros(len(rows)), 0
            weights = np.zeros(len(rows)) if shares is None else shares[rows]
            while done < len(rows):
                count, written = condition_rows(
                    centred[done:], weights[done:], *arrays, own[done:], keys, entries
                )
                if not count:  # The next pattern is too large for the kernel.
                    count = int((missing[done:] == missing[done]).all(axis=1).cumprod().sum())
                    run = slice(done, done + count)
                    own[run] = _condition_sparsely(
                        centred[run], weights[run].sum(), precision, total
                    )
                elif total is not None:
                    total.add(keys[:written], entries[:written])
                done += count
                check_interrupt()
            means.append(centred[missing])
            logdets[rows] = own
        values = location[self.columns]
        values[self._by_pattern] += np.concatenate(means)
        return Conditional(values, logdets, total and total.matrix)


class _Sum:
    """A square matrix summed from lists of entries. It is dense only if it is small."""

    def __init__(self, size: int, budget: float) -> None:
        self.size, self.budget = size, budget
        small = size * size <= min(CHUNK_ENTRIES, budget / _ENTRY_BYTES)
        self.matrix = np.zeros((size, size)) if small else sp.csr_array((size, size))

    def add(self, keys: np.ndarray, entries: np.ndarray) -> None:
        if not sp.issparse(self.matrix):
            self.matrix += np.bincount(keys, entries, self.matrix.size).reshape(self.matrix.shape)
            return
        self.matrix += sp.csr_array((entries, np.divmod(keys, self.size)), self.matrix.shape)
        if _ENTRY_BYTES * self.matrix.nnz > self.budget:
            raise MemoryError(
                f"The missing entries link over {self.matrix.nnz // 2} pairs of features, which "
                f"needs more than the {format_bytes(self.budget)} that max_memory allows. Drop the "
                "rows with the most missing entries, use a larger alpha, or raise max_memory."
            )


def _condition_sparsely(
    centred: np.ndarray, share: float, precision: sp.csr_array, total: _Sum | None
) -> float:
    """As ``condition_rows``, for one pattern whose ``A_mm`` is too large to invert as a whole."""
    missing = np.flatnonzero(np.isnan(centred[0]))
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
        raise ValueError("The precision is not positive definite, so nothing can be imputed.")
    centred[:, missing] = 0
    centred[:, missing] = -factors.solve(scale @ (own @ centred.T)).T / roots
    logdet = float(np.log(factors.U.diagonal()).sum() + 2 * np.log(roots).sum())
    if total is None:
        return logdet
    everything = np.arange(len(missing))
    for part in np.array_split(everything, 1 + len(missing) ** 2 // CHUNK_ENTRIES):
        inverse = factors.solve((everything[:, None] == part).astype(np.float64))
        rows, columns = np.nonzero(np.abs(inverse) > _NEGLIGIBLE)
        entries = share * inverse[rows, columns] / roots[rows] / roots[part[columns]]
        total.add(missing[rows].astype(np.int64) * total.size + missing[part[columns]], entries)
        check_interrupt()
    return logdet
