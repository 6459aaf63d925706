"""Stability selection: the features that the path of a logistic regression keeps choosing."""

from dataclasses import KW_ONLY
from itertools import chain
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._estimators.labels import check_labels, fitted_labels
from .._estimators.numbers import check_sample_weight
from .._estimators.parameters import (
    check_n_jobs,
    check_number,
    check_verbose,
    seed_from,
    with_parameters,
)
from .._estimators.routing import RequestsWeightsMixin
from .._estimators.state import VersionedPickleMixin, all_or_nothing
from .._estimators.tables import as_frame, readable
from .._reporting.messages import warn
from .._reporting.progress import progress
from ._estimator import MultilevelL1LogisticRegression
from ._inputs.formulation import solving
from ._inputs.parameters import check_l1_ratios
from ._inputs.samples import check_groups
from ._inputs.training_data import check_training_data
from ._selection.convergence import warn_unless_converged
from ._selection.folds import table_cells
from ._selection.grid import automatic_grid
from ._selection.shared_data import SharedData
from ._selection.subsamples import GRID_LENGTH, Halving, select_on_half


@with_parameters
class StabilitySelector(
    VersionedPickleMixin, RequestsWeightsMixin, MetaEstimatorMixin, SelectorMixin, BaseEstimator
):
    """Keep the features that L1 logistic regression selects on most halves of the samples.

    This is the stability selection of Meinshausen and Buehlmann (2010). On each stratified half of
    the rows it follows the path of ``estimator`` from the empty model, and stops where useless
    features would start to be kept.

    Parameters
    ----------
    estimator : MultilevelL1LogisticRegression, default=None
        The model whose path is followed, with its ``l1_ratio``, ``standardize``, ``bounds`` and
        weights. Its ``C`` is not used. None means the model with ``standardize=True``.
    max_features : int or "auto", default="auto"
        The most penalised features that one half may select. With ``"auto"`` each half goes down
        its path for as long as ``false_positive_bound_`` stays at most 1.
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
        The share of the halves that selected each feature, for any class. It is 1 for an
        unpenalised feature.
    false_positive_bound_ : float
        A bound on the expected number of kept features that are independent of ``y`` and of the
        relevant features. It is estimated by shuffling each half's residuals.
    n_features_in_, feature_names_in_
        As in :class:`MultilevelL1LogisticRegression`.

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

    estimator: MultilevelL1LogisticRegression | None = None
    _: KW_ONLY
    max_features: int | str = "auto"
    threshold: float = 0.75
    n_subsamples: int = 100
    n_jobs: int | None = None
    random_state: Any = None
    verbose: int = 0

    def fit(
        self, X: Any, y: Any, *, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Count how often each feature is selected.

        Parameters
        ----------
        X, y, offset
            As in :meth:`MultilevelL1LogisticRegression.fit`. Each class needs two samples.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, whose scale does not matter. Each row is one observation.
        groups : array-like of shape (n_samples,), default=None
            Labels of dependent rows, such as a patient's visits. A group stays in one half.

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
        max_features, margin = None, 2 * float(self.threshold) - 1
        if not (isinstance(self.max_features, str) and self.max_features == "auto"):
            check_number("max_features, unless 'auto',", self.max_features, 1, integer=True)
            max_features = int(self.max_features)
        with all_or_nothing(self):
            data = check_training_data(
                estimator, X, y, sample_weight, offset, has_l1=True, reader=self
            )
            n_samples, n_features = data.X.shape
            halving = Halving.of(data, check_groups(groups, n_samples))
            with solving(data):
                shared = SharedData(data)
                lasso = shared.formulate(1.0)
                Cs = automatic_grid(lasso, GRID_LENGTH, [l1_ratio], may_lengthen=True).Cs
                lasso.check_tiny_columns(Cs[-1])
            weights = check_sample_weight(sample_weight, n_samples)
            if groups is None and table_cells(data, weights) is not None:
                warn(
                    "The rows look like a table of counts, but each is taken for one observation, "
                    "so few features will be kept. Repeat each row by its count instead."
                )

            seeds = random.integers(2**62, size=self.n_subsamples).tolist()
            tasks = [(halving, seed, l1_ratio, Cs / Cs[0], max_features, margin) for seed in seeds]
            with progress(verbose, "Stability selection", len(tasks), "subsample") as bar:
                results = shared.run(select_on_half, tasks, n_jobs, bar)
            selections, pairs, fits = zip(*results, strict=True)
            counts = np.bincount(np.concatenate(selections), minlength=n_features)
            if data.penalty_weights is not None:
                counts[data.penalty_weights == 0] = self.n_subsamples
            self.selection_frequency_ = counts / self.n_subsamples
            self.false_positive_bound_ = float(np.mean(pairs) / margin)
            warn_unless_converged([*chain(*fits)], data.options, "selector")
        return self

    def _check_estimator(self) -> tuple[MultilevelL1LogisticRegression, float]:
        estimator = self.estimator
        if estimator is None:
            estimator = MultilevelL1LogisticRegression(standardize=True)
        if not isinstance(estimator, MultilevelL1LogisticRegression):
            raise ValueError(
                "estimator must be a MultilevelL1LogisticRegression, whose path is followed, or "
                f"None; got {estimator!r}."
            )
        (l1_ratio,) = check_l1_ratios(estimator, [estimator.l1_ratio])
        if l1_ratio == 0 or estimator.penalty is None:
            raise ValueError("estimator needs an L1 penalty to select features: l1_ratio above 0.")
        return estimator, l1_ratio

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.selection_frequency_ >= self.threshold

    def transform(self, X: Any) -> Any:
        """As in scikit-learn, and the columns' labels, of any type, must be those of the fit."""
        readable(X, allow_nan=False)  # Refuses what scikit-learn would misread.
        if (frame := as_frame(X)) is not None and fitted_labels(self) is not None:
            check_labels(self, frame)
        return super().transform(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
