"""A transformer that replaces values by their ranks, for data that is not Gaussian."""

from collections.abc import Callable
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse as sp
from narwhals.dependencies import get_pandas, is_pandas_dataframe
from scipy.special import ndtri
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._estimators.data import check_features, only_rounding
from .._estimators.labels import fitted_labels
from .._estimators.numbers import check_sample_weight
from .._estimators.parameters import check_option
from .._estimators.routing import RequestsWeightsMixin
from .._estimators.state import VersionedPickleMixin, all_or_nothing
from .._estimators.tables import as_frame
from .._reporting.messages import name_columns
from .._runtime.tasks import run_tasks, task_threads

_STRIP_ENTRIES = 1 << 18  # In one thread's share of the columns. They stay in its cache.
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
    to zero, which changes no covariance. A data frame gives a data frame with the same labels, and
    its ordered categories are ranked by their order.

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
            Each row's share in the ranks. Their scale does not matter: ``n`` is Kish's effective
            size, ``(sum w)^2 / sum w^2``.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        check_option("output_distribution", self.output_distribution, ("normal", "uniform"))
        with all_or_nothing(self), np.errstate(invalid="ignore"):
            self._levels = _levels_of(X)
            data = check_features(self, _coded(X, self._levels), reset=True, allow_nan=True)
            weights = check_sample_weight(sample_weight, data.shape[0])
            weights = weights / weights.max()
            weights *= weights.sum() / (weights @ weights)
            self._keeps_zeros = sp.issparse(data)
            data = _by_columns(data) if self._keeps_zeros else data
            shared = data, weights, self.output_distribution == "normal"
            parts = _on_threads(_fit_columns, shared, data)
            columns, self._values, self._scores = map(np.concatenate, zip(*parts, strict=True))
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
        X_ranked : {ndarray, data frame, scipy.sparse.csr_array} of shape (n_samples, n_features)
            The scores, in float64.
        """
        check_is_fitted(self, "n_features_in_")
        data = check_features(self, _coded(X, self._levels), reset=False, allow_nan=True)
        if sp.issparse(data) and not self._keeps_zeros:
            raise ValueError(
                "RankTransformer was fitted to dense data, so a zero's score is not zero, and this "
                "sparse X would not stay sparse. Pass X.toarray(), or fit to sparse data."
            )
        with np.errstate(invalid="ignore"):  # R writes NA as a signalling NaN.
            scores: Any = (
                _by_columns(data) if sp.issparse(data) else np.array(data, float, order="F")
            )
            _on_threads(self._replace, scores, scores)
        if sp.issparse(scores):
            scores.eliminate_zeros()
        if (frame := as_frame(X)) is not None:
            return _frame_like(frame, scores)
        return scores.tocsr() if sp.issparse(scores) else scores

    def _replace(self, X: Any, columns: range) -> None:
        for j in columns:
            column = X.data[X.indptr[j] : X.indptr[j + 1]] if sp.issparse(X) else X[:, j]
            own = slice(self._starts[j], self._starts[j + 1])
            values, scores = self._values[own], self._scores[own]
            shift = np.interp(0.0, values, scores) if self._keeps_zeros else 0.0
            order = column.argsort()[: np.count_nonzero(column == column)]  # Sorted, it is faster.
            column[order] = np.interp(column[order], values, scores) - shift

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the output's columns, which are those of the input's.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The input's names. By default they are the labels, of any type, that ``fit`` saw.

        Returns
        -------
        feature_names_out : ndarray of objects
            The same names, or ``x0``, ``x1`` and so on if there are none.
        """
        if input_features is None and (labels := fitted_labels(self)) is not None:
            return labels.astype(object)
        return super().get_feature_names_out(input_features)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags


def _by_columns(X: Any) -> sp.csc_array:
    matrix = sp.csc_array(X, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def _levels_of(X: Any) -> dict[int, list[Any]]:
    """The levels of each ordered categorical column, by its position."""
    frame = as_frame(X)
    if frame is None or all(dtype.is_numeric() for dtype in frame.schema.values()):
        return {}
    columns = enumerate(frame.iter_columns())
    return {j: c.cat.get_categories().to_list() for j, c in columns if nw.is_ordered_categorical(c)}


def _coded(X: Any, levels: dict[int, list[Any]]) -> Any:
    """``X``, with the position of each level in its place."""
    if not levels:
        return X
    frame = as_frame(X)
    if frame is None or frame.shape[1] <= max(levels):
        raise ValueError("X must be a data frame with the ordered categories that fit saw.")
    coded = frame.to_native().copy(deep=False) if is_pandas_dataframe(X) else frame
    for j, own in levels.items():
        column, codes = frame[:, j], {level: at for at, level in enumerate(own)}
        if unknown := set(column.drop_nulls().to_list()) - set(own):
            raise ValueError(
                f"X has the level {unknown.pop()!r} in {name_columns([j], frame.columns)}, which "
                "had no place in the order that fit saw."
            )
        values = np.array([codes.get(level, np.nan) for level in column.to_list()], np.float64)
        if is_pandas_dataframe(X):  # narwhals names new columns by strings alone.
            coded.isetitem(j, values)
        else:
            coded = coded.with_columns(
                nw.new_series(column.name, values, backend=frame.implementation)
            )
    return nw.to_native(coded, pass_through=True)


def _frame_like(frame: Any, scores: Any) -> Any:
    if not is_pandas_dataframe(native := frame.to_native()):
        return nw.from_numpy(scores, frame.columns, backend=frame.implementation).to_native()
    pandas = get_pandas()
    if sp.issparse(scores):
        columns = (scores[:, [j]].toarray()[:, 0] for j in range(scores.shape[1]))
        scores = {j: pandas.arrays.SparseArray(c, fill_value=0.0) for j, c in enumerate(columns)}
    return pandas.DataFrame(scores, native.index, copy=False).set_axis(native.columns, axis=1)


def _on_threads(function: Callable[[Any, range], Any], shared: Any, X: Any) -> list[Any]:
    """``function(shared, columns)`` for strips of the columns of ``X``, side by side."""
    size = X.shape[1]
    step = max(1, size * _STRIP_ENTRIES // max(X.size, 1))
    strips = [(range(first, min(first + step, size)),) for first in range(0, size, step)]
    return list(run_tasks(function, shared, strips, None if task_threads(None) > 1 else 1))


def _fit_columns(shared: tuple[Any, np.ndarray, bool], strip: range) -> _Entries:
    X, weights, normal = shared
    part = X[:, strip.start : strip.stop]
    columns, values, ties = (_sparse_entries if sp.issparse(X) else _dense_entries)(part, weights)
    return _score(strip.start + columns, values, ties, normal)


def _dense_entries(X: np.ndarray, weights: np.ndarray) -> _Entries:
    """The entries, sorted by column and then by value. Those that differ by rounding alone tie."""
    values = np.array(X.T, np.float64, order="C")
    order = values.argsort(axis=1)
    values, lengths = np.take_along_axis(values, order, 1), np.isfinite(values).sum(axis=1)
    least, most = values[:, 0], values[np.arange(len(values)), lengths - 1]
    with np.errstate(over="ignore"):  # A deviation is about a quarter of the range.
        constant = only_rounding(X, least, (most - least) / 4)
    values[constant] = np.minimum(values[constant], least[constant, None])
    return np.repeat(np.arange(len(values)), len(X)), values.ravel(), weights[order].ravel()


def _sparse_entries(matrix: sp.csc_array, weights: np.ndarray) -> _Entries:
    """As for dense data, with one entry for all the zeros that a column does not store."""
    size = matrix.shape[1]
    columns, stored = np.repeat(np.arange(size), np.diff(matrix.indptr)), weights[matrix.indices]
    has_zeros = np.bincount(columns, stored > 0, size) < np.count_nonzero(weights)
    zeros = np.where(has_zeros, weights.sum() - np.bincount(columns, stored, size), 0)
    columns, values = np.append(columns, np.arange(size)), np.append(matrix.data, np.zeros(size))
    order = np.lexsort((values, columns))
    return columns[order], values[order], np.append(stored, zeros)[order]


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
