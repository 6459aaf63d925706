"""Rows of data with their weights, and the one way from them to a covariance."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._estimators.data import only_rounding
from ..._reporting.messages import name_columns
from .holes import Holes, has_holes
from .sources import Covariance, DenseSource, MatrixSource, SparseSource
from .sources.corrected import corrected

FEW_VARIABLES = 1024
"""Up to this many variables, all of ``S`` is computed once and kept."""


class Samples:
    """A float array or sparse matrix, which is never changed, and its rows' positive weights.

    With ``allow_nan``, NaN marks a missing entry. Without, reading the covariance refuses it.
    """

    def __init__(
        self,
        X: Any,
        sample_weight: np.ndarray | None,
        *,
        allow_nan: bool,
        budget: float,
        names: Any = None,
        keep_matrix: bool = False,
    ) -> None:
        """``keep_matrix`` says that much of ``S`` will be asked for, entry by entry."""
        self.X, self.budget, self.names = X, budget, names
        self.holes = Holes(X) if allow_nan and has_holes(X) else None
        self._parts: tuple[Samples, float, np.ndarray, np.ndarray] | None = None
        n_rows, size = X.shape
        self.shares: np.ndarray | None = None
        """The weights over their sum, or None if they are equal."""

        if sample_weight is not None:
            relative = sample_weight / sample_weight.max()
            self.shares = relative / relative.sum() if relative.min() < 1 else None
        # Computing all of S once costs less than computing its parts on demand, unless X is wide.
        cheap = size <= FEW_VARIABLES or (size <= n_rows and not sp.issparse(X))
        self.keep_matrix = (cheap or keep_matrix) and 8 * size * size <= budget / 4

    def covariance(self, centre: np.ndarray | None) -> Covariance:
        """About ``centre``, or about the mean if that is None.

        With holes it is the covariance that a model without edges expects: each mean and variance
        is that of the observed entries, and a hole adds nothing to a covariance.
        """
        holes = self.holes
        if holes is None:
            return self._read(self.X, centre)
        observed = np.where(self.observed_shares > 0, self.observed_shares, 1)
        mean = centre
        if mean is None and sp.issparse(self.X):
            mean = self._each() @ holes.filled(0) / observed
            mean += (self._each() @ holes.filled(mean[holes.columns]) - mean) / observed
        elif mean is None:  # About an observed value, so that a large mean costs no digits.
            with np.errstate(invalid="ignore"):
                origin = self.X[np.isnan(self.X).argmin(axis=0), np.arange(len(observed))]
                origin = np.nan_to_num(origin.astype(np.float64))
            X = holes.filled(origin[holes.columns])
            mean = origin + self._each() @ np.subtract(X, origin, out=X) / observed
        filled = self._read(holes.filled(mean[holes.columns]), centre)
        if centre is None:  # The filled copy no longer shows the precision of the data.
            constant = only_rounding(self.X, mean, np.sqrt(filled.variances / observed))
            filled.variances[constant] = 0
        unseen = filled.variances * (1 / observed - 1)
        return corrected(filled, unseen, self.keep_matrix)

    def expected_covariance(
        self, centre: np.ndarray | None, location: np.ndarray, precision: sp.csr_array
    ) -> tuple[Covariance, float]:
        """The E-step: the covariance that a model expects of the complete data, and an offset.

        With the offset, ``tr(S A) - logdet A`` is the mean misfit of the rows' observed entries.
        """
        assert self.holes is not None
        if not self.keep_matrix or self.holes.counts.all():
            filled, unseen, offset = self._filled(centre, location, precision)
            return corrected(filled, unseen, self.keep_matrix), offset
        if self._parts is None:  # The complete rows are read only once.
            whole, each = self.holes.counts == 0, self._each()
            source, variances, mean = self._rows(whole).covariance(centre)
            scatter = source.full() * np.outer(*[np.sqrt(each[whole].sum() * variances)] * 2)
            self._parts = self._rows(~whole), each[~whole].sum(), mean, scatter
        incomplete, share, mean, scatter = self._parts
        filled, unseen, offset = incomplete._filled(centre, location, precision)
        gap = filled.location - mean
        rest = np.outer(*[gap * np.sqrt(share * max(1 - share, 0))] * 2)
        rest += scatter
        rest += share * unseen
        part = Covariance(filled.source, share * filled.variances, mean + share * gap)
        return corrected(part, rest, True), share * offset

    def _filled(
        self, centre: np.ndarray | None, location: np.ndarray, precision: sp.csr_array
    ) -> tuple[Covariance, Any, float]:
        """The covariance with conditional means in the holes, what that lacks, and the offset."""
        assert self.holes is not None
        means, logdets, unseen = self.holes.condition(
            location, precision, self._each(), self.budget
        )
        filled = self._read(self.holes.filled(means), centre)
        return filled, unseen, self.mean(logdets - self.holes.counts)

    def _rows(self, chosen: np.ndarray) -> "Samples":
        X, weights = self.X[np.flatnonzero(chosen)], self._each()[chosen]
        return Samples(
            X, weights, allow_nan=True, budget=self.budget, names=self.names, keep_matrix=True
        )

    def mean(self, values: np.ndarray) -> float:
        """The weighted mean of a number for each row."""
        return float(values.mean() if self.shares is None else self.shares @ values)

    def check_observed(self) -> None:
        """Refuse a column with nothing but holes."""
        if self.holes is not None and (empty := np.flatnonzero(self.observed_shares == 0)).size:
            raise ValueError(
                f"X has no observed value in {name_columns(empty, self.names)}, so there is "
                "nothing to estimate from. Drop such columns."
            )

    def _each(self) -> np.ndarray:
        n_rows = self.X.shape[0]
        return np.full(n_rows, 1 / n_rows) if self.shares is None else self.shares

    @cached_property
    def observed_shares(self) -> np.ndarray:
        """For each column, the share of the weight that is on its observed entries."""
        holes, (n_rows, size) = self.holes, self.X.shape
        assert holes is not None
        shares = np.maximum(1 - np.bincount(holes.columns, self._each()[holes.rows], size), 1e-15)
        return np.where(np.bincount(holes.columns, minlength=size) < n_rows, shares, 0)

    def _read(self, X: Any, centre: np.ndarray | None) -> Covariance:
        dense = isinstance(X, np.ndarray)
        with np.errstate(all="ignore"):
            if dense and self.keep_matrix and X.shape[1] <= FEW_VARIABLES:
                return MatrixSource.read_samples(X, self.shares, centre, self.names, self.budget)
            read = DenseSource.read if dense else SparseSource.read
            covariance = read(X, self.shares, centre, self.names)
        if self.keep_matrix:
            return covariance._replace(source=MatrixSource(covariance.source.full()))
        return covariance
