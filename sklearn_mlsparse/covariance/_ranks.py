"""A transformer that replaces values by their ranks, for data that is not Gaussian."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._estimators.data import check_features
from .._estimators.labels import fitted_labels
from .._estimators.numbers import check_sample_weight
from .._estimators.parameters import check_option
from .._estimators.routing import RequestsWeightsMixin
from .._estimators.state import VersionedPickleMixin, all_or_nothing
from .._reporting.messages import name_columns, warn
from ._linalg.indexing import CHUNK_ENTRIES

_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Columns, values and weights.


class RankTransformer(
    VersionedPickleMixin,
    RequestsWeightsMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
    BaseEstimator,
):
    """Replace each value by a score of its rank within its column.

    A column with ``n`` observed values becomes ``ndtri(rank / (n + 1))`` or ``rank / (n + 1)``,
    with average ranks for ties, divided by its standard deviation. A graph fitted to the result is
    the same under any increasing transformation of a column, and little affected by outliers.

    New values are interpolated between those seen in ``fit``, and held at the ends. A missing entry
    stays missing, as NaN. Sparse input stays sparse: each column is then shifted so that zero maps
    to zero, which changes no covariance.

    Parameters
    ----------
    output_distribution : {"normal", "uniform"}, default="normal"
        With ``"normal"`` the correlations are those of the nonparanormal model, as from R's
        ``huge.npn``. With ``"uniform"`` they are Spearman's.

    Attributes
    ----------
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had any.

    Examples
    --------
    >>> from sklearn_mlsparse import RankTransformer
    >>> RankTransformer().fit_transform([[1.0], [1000.0], [float("nan")], [10.0]]).round(2).T
    array([[-1.22,  1.22,   nan,  0.  ]])
    """

    def __init__(self, output_distribution: str = "normal") -> None:
        self.output_distribution = output_distribution

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Learn the score of each distinct value.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 2 is a repeated row.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        check_option("output_distribution", self.output_distribution, ("normal", "uniform"))
        with all_or_nothing(self), np.errstate(invalid="ignore"):
            data = check_features(self, X, reset=True, allow_nan=True)
            weights = check_sample_weight(sample_weight, data.shape[0])
            self._keeps_zeros = sp.issparse(data)
            parts = (_sparse_entries if self._keeps_zeros else _dense_entries)(data, weights)
            normal = self.output_distribution == "normal"
            columns, self._values, self._scores = map(
                np.concatenate, zip(*(_score(*part, normal) for part in parts), strict=True)
            )
            self._starts = columns.searchsorted(np.arange(data.shape[1] + 1))
            if (empty := np.flatnonzero(np.diff(self._starts) == 0)).size:
                raise ValueError(
                    f"X has no observed value in {name_columns(empty, fitted_labels(self))}, so "
                    "there is nothing to rank. Drop such columns."
                )
        return self

    def transform(self, X: Any) -> Any:
        """Replace each value by its score.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        X_ranked : {ndarray, scipy.sparse.csr_array} of shape (n_samples, n_features)
            The scores, in float64.
        """
        check_is_fitted(self, "n_features_in_")
        X = check_features(self, X, reset=False, allow_nan=True)
        with np.errstate(invalid="ignore"):  # R writes NA as a signalling NaN.
            return self._scores_of(X)

    def _scores_of(self, X: Any) -> Any:
        if not sp.issparse(X):
            scores = np.array(X, np.float64, order="F")
            for j, column in enumerate(scores.T):
                self._replace(j, column, self._keeps_zeros)
            return scores
        if not self._keeps_zeros:
            warn(
                "RankTransformer was fitted to dense data, and shifts each column of this sparse X "
                "to keep its zeros. Pass X.toarray() for scores that match the training data's."
            )
        matrix = _by_columns(X)
        for j in np.flatnonzero(np.diff(matrix.indptr)).tolist():
            self._replace(j, matrix.data[matrix.indptr[j] : matrix.indptr[j + 1]], True)
        matrix.eliminate_zeros()
        return matrix.tocsr()

    def _replace(self, j: int, column: np.ndarray, keep_zeros: bool) -> None:
        own = slice(self._starts[j], self._starts[j + 1])
        values, scores = self._values[own], self._scores[own]
        shift = np.interp(0.0, values, scores) if keep_zeros else 0.0
        np.copyto(column, np.interp(column, values, scores) - shift, where=~np.isnan(column))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags


def _by_columns(X: Any) -> sp.csc_array:
    matrix = sp.csc_array(X, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def _dense_entries(X: np.ndarray, weights: np.ndarray) -> Iterator[_Entries]:
    """A few columns' entries at a time, sorted by column and then by value."""
    step = max(1, CHUNK_ENTRIES // len(X))
    for first in range(0, X.shape[1], step):
        values = np.array(X[:, first : first + step].T, np.float64, order="C")
        order = values.argsort(axis=1)
        columns = np.repeat(first + np.arange(len(values)), len(X))
        yield columns, np.take_along_axis(values, order, 1).ravel(), weights[order].ravel()


def _sparse_entries(X: Any, weights: np.ndarray) -> Iterator[_Entries]:
    """As for a dense ``X``, with one entry for all the zeros that a column does not store."""
    matrix, size = _by_columns(X), X.shape[1]
    columns, stored = np.repeat(np.arange(size), np.diff(matrix.indptr)), weights[matrix.indices]
    has_zeros = np.bincount(columns, stored > 0, size) < np.count_nonzero(weights)
    zeros = np.where(has_zeros, weights.sum() - np.bincount(columns, stored, size), 0)
    columns, values = np.append(columns, np.arange(size)), np.append(matrix.data, np.zeros(size))
    order = np.lexsort((values, columns))
    yield columns[order], values[order], np.append(stored, zeros)[order]


def _score(columns: np.ndarray, values: np.ndarray, weights: np.ndarray, normal: bool) -> _Entries:
    """The columns, values and scores of the distinct ones among some sorted entries."""
    counted = (weights > 0) & ~np.isnan(values)
    columns, values, weights = columns[counted], values[counted], weights[counted]
    if not len(values):
        return columns, values, weights
    distinct = np.flatnonzero(np.r_[True, (values[1:] != values[:-1]) | (np.diff(columns) > 0)])
    columns, values, ties = columns[distinct], values[distinct], np.add.reduceat(weights, distinct)
    firsts = np.flatnonzero(np.r_[True, np.diff(columns) > 0])
    lengths = np.diff(firsts, append=len(columns))

    def column_sums(terms: np.ndarray) -> np.ndarray:
        return np.repeat(np.add.reduceat(terms, firsts), lengths)

    n, below = column_sums(ties), np.cumsum(ties) - ties
    ranks = below - np.repeat(below[firsts], lengths) + (ties + 1) / 2
    scores = ndtri(ranks / (n + 1)) if normal else ranks / (n + 1)
    variances = column_sums(ties / n * (scores - column_sums(ties / n * scores)) ** 2)
    return columns, values, scores / np.sqrt(np.where(variances > 0, variances, 1))
