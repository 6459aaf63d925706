"""Stability selection: the features that the path of a logistic regression keeps choosing."""

from math import isqrt
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._estimators.parameters import check_n_jobs, check_number, check_verbose, seed_from
from .._estimators.state import VersionedPickleMixin, all_or_nothing
from .._estimators.tables import readable
from .._reporting.messages import warn
from .._reporting.progress import progress
from ._estimator import MultilevelL1LogisticRegression
from ._inputs.formulation import solving
from ._inputs.parameters import check_l1_ratios
from ._inputs.training_data import TrainingData, check_training_data
from ._selection.convergence import warn_unless_converged
from ._selection.grid import automatic_grid
from ._selection.models import Outcomes
from ._selection.shared_data import SharedData
from ._selection.subsamples import GRID_LENGTH, check_halvable, select_on_half


class StabilitySelector(VersionedPickleMixin, MetaEstimatorMixin, SelectorMixin, BaseEstimator):
    """Keep the features that L1 logistic regression selects on most halves of the samples.

    This is the stability selection of Meinshausen and Buehlmann (2010). On each stratified half of
    the rows it follows the path of ``estimator`` from the empty model, and takes the last model
    with at most ``max_features`` features.

    Parameters
    ----------
    estimator : MultilevelL1LogisticRegression, default=None
        The model whose path is followed, with its ``l1_ratio``, ``standardize``, ``bounds`` and
        weights. Its ``C`` is not used. None means the default model.
    max_features : int or "auto", default="auto"
        The most features that one half may select, unpenalised ones included. ``"auto"`` is the
        most for which ``false_positive_bound_`` is at most 1.
    threshold : float, default=0.75
        The least share of the halves that must select a feature. Above 0.5, and at most 1.
    n_subsamples : int, default=100
        The number of halves.
    n_jobs : int, default=None
        The joblib workers that share the halves, on any backend. By default each core takes one
        at a time, on a thread. The result does not depend on it.
    random_state : int, RandomState instance or None, default=None
        Seeds the halves. None gives the same result every time.
    verbose : int, default=0
        Show a progress bar over the halves.

    Attributes
    ----------
    selection_frequency_ : ndarray of shape (n_features,)
        The share of the halves that selected each feature, for any class.
    false_positive_bound_ : float
        ``q**2 / ((2 * threshold - 1) * n_features)``, where ``q`` is ``max_features``. It bounds
        the expected number of irrelevant features that are kept, if all of those are equally
        likely to be selected, and no likelier than by guessing.
    n_features_in_ : int
        The number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, where ``X`` had string column names.

    See Also
    --------
    MultilevelL1LogisticRegressionCV : Chooses ``C`` for prediction, which keeps more features.
    sklearn_mlsparse.plotting.StabilityDisplay : Draws the frequencies.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_mlsparse import StabilitySelector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 100))
    >>> y = X[:, 3] - X[:, 7] + rng.standard_normal(200) > 0
    >>> StabilitySelector().fit(X, y).get_support(indices=True)
    array([3, 7])
    """

    def __init__(
        self,
        estimator: MultilevelL1LogisticRegression | None = None,
        *,
        max_features: int | str = "auto",
        threshold: float = 0.75,
        n_subsamples: int = 100,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.max_features = max_features
        self.threshold = threshold
        self.n_subsamples = n_subsamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, *, offset: Any = None) -> Self:
        """Count how often each feature is selected.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples. The halves share them.
        y : array-like of shape (n_samples,)
            Their classes, each with at least two samples.
        offset : array-like of shape (n_samples,) or (n_samples, n_classes), default=None
            A known term of each sample's score.

        Returns
        -------
        self : object
            The fitted selector.
        """
        check_number("threshold", self.threshold, 0.5, 1, above=True)
        check_number("n_subsamples", self.n_subsamples, 1, integer=True)
        verbose, n_jobs = check_verbose(self.verbose), check_n_jobs(self.n_jobs)
        estimator, l1_ratio = self._check_estimator()
        random = np.random.default_rng(seed_from(self.random_state))
        with all_or_nothing(self):
            data = check_training_data(estimator, X, y, None, offset, has_l1=True, reader=self)
            check_halvable(data)
            # Rounded, or a threshold of 0.6 would fall just short of a whole number of features.
            room = round((2 * float(self.threshold) - 1) * data.X.shape[1], 9)
            max_features = self._check_max_features(data, room)
            with solving(data):
                shared = SharedData(data)
                lasso = shared.formulate(1.0)
                Cs = automatic_grid(lasso, GRID_LENGTH, [l1_ratio], may_lengthen=True)
                lasso.check_tiny_columns(Cs[-1])

            seeds = random.integers(2**63, size=self.n_subsamples).tolist()
            tasks = [(seed, l1_ratio, Cs / Cs[0], max_features) for seed in seeds]
            counts, outcomes = np.zeros(data.X.shape[1]), []
            with (
                progress(verbose, "Stability selection", len(tasks), "subsample") as bar,
                shared.running(select_on_half, tasks, n_jobs, bar) as results,
            ):
                for features, outcome in results:
                    counts[features] += 1
                    outcomes.append(outcome)
            self.selection_frequency_ = counts / self.n_subsamples
            self.false_positive_bound_ = max_features**2 / room if room else np.inf
            warn_unless_converged(Outcomes.joined(outcomes), data.options, "selector")
        return self

    def _check_estimator(self) -> tuple[MultilevelL1LogisticRegression, float]:
        estimator = MultilevelL1LogisticRegression() if self.estimator is None else self.estimator
        if not isinstance(estimator, MultilevelL1LogisticRegression):
            raise ValueError(
                "estimator must be a MultilevelL1LogisticRegression, whose path is followed, or "
                f"None; got {estimator!r}."
            )
        (l1_ratio,) = check_l1_ratios(estimator, [estimator.l1_ratio])
        if l1_ratio == 0 or estimator.penalty is None:
            raise ValueError("estimator needs an L1 penalty to select features: l1_ratio above 0.")
        return estimator, l1_ratio

    def _check_max_features(self, data: TrainingData, room: float) -> int:
        """``room`` is the square of the number of features at which the bound is 1."""
        if isinstance(self.max_features, str) and self.max_features == "auto":
            max_features = isqrt(int(room))
        else:
            check_number("max_features, unless 'auto',", self.max_features, 1, integer=True)
            max_features = int(self.max_features)
        n_unpenalised = 0 if data.penalty_weights is None else (data.penalty_weights == 0).sum()
        if n_unpenalised > max_features:
            raise ValueError(
                f"max_features is {max_features}, but every model has the {n_unpenalised} features "
                "whose penalty_weights are 0. Raise max_features."
            )
        if not max_features:
            warn(
                f"With {data.X.shape[1]} features and threshold={self.threshold}, even one feature "
                "in each model takes the bound over 1, so none is selected. Set max_features."
            )
        return max_features

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.selection_frequency_ >= self.threshold

    def transform(self, X: Any) -> Any:
        """Return the columns of the features that are kept.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        X_selected : {ndarray, sparse matrix} of shape (n_samples, n_selected)
            Those columns.
        """
        readable(X, allow_nan=False)  # Refuses what scikit-learn would misread.
        return super().transform(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
