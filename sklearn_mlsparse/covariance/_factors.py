"""The graphical lasso of what is left once known confounds and hidden factors are taken out."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .._estimators.data import check_features
from .._estimators.labels import align, fitted_labels, keep_labels
from .._estimators.numbers import check_sample_weight
from .._estimators.state import VersionedPickleMixin, all_or_nothing
from .._estimators.tables import column_labels
from .._runtime.memory import available_memory
from ._criterion import MultilevelGraphicalLassoIC
from ._model import GraphicalModel, require_dense
from ._problem.budget import memory_budget
from ._problem.confounds import dense_copy, encode, regress_out
from ._problem.likelihood import log_likelihood
from ._problem.samples import Samples
from ._problem.training_data import require_samples
from ._selection.factors import fit_factors, whole_distances, woodbury
from ._selection.sample_size import sample_size


class FactorGraphicalLasso(VersionedPickleMixin, BaseEstimator):
    """The network that is left once known confounds and hidden factors are taken out.

    A cause that many features share, such as the market or a batch, links them all. Here the
    features less their regression on the confounds have the covariance ``inv(A) + F F'``, with a
    sparse precision ``A`` and a few factors ``F``. See :ref:`hidden_factors`.

    Parameters
    ----------
    estimator : estimator, default=None
        Any of this package's graphical lasso estimators of one group, which fits ``A``. None is
        ``MultilevelGraphicalLassoIC()``. A criterion is charged one sample for each confound and
        factor.
    n_factors : "auto" or int, default="auto"
        The number of hidden factors. ``"auto"`` fits 0 and each number up to 15 that leaves a gap
        among the eigenvalues of the correlations, and keeps the model with the least EBIC.

    Attributes
    ----------
    estimator_ : estimator
        The fitted estimator, whose precision is ``A``.
    components_ : ndarray of shape (n_factors, n_features)
        ``F'``, in the data's units, with the strongest factor first.
    n_factors_ : int
        The number of hidden factors.
    location_ : ndarray of shape (n_features,)
        The mean, where each numeric confound is 0 and each other is at its first category.
    confound_coef_ : ndarray of shape (n_confounds, n_features)
        The slopes, for each numeric confound and each further category.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_mlsparse import FactorGraphicalLasso
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, _ = make_chain_graph(1000, 40, random_state=0)  # 39 edges.
    >>> rng = np.random.default_rng(1)
    >>> X += np.outer(rng.normal(size=1000), rng.uniform(0.5, 1.5, 40))
    >>> model = FactorGraphicalLasso().fit(X)
    >>> model.n_factors_, len(model.edges()["source"])
    (1, 40)
    """

    def __init__(self, estimator: Any = None, *, n_factors: int | str = "auto") -> None:
        self.estimator = estimator
        self.n_factors = n_factors

    def fit(self, X: Any, y: Any = None, *, confounds: Any = None) -> Self:
        """Regress out the confounds, and fit the factors and the network in turn.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples, with no missing entries. They are copied into a dense array.
        y : None
            Ignored.
        confounds : array-like of shape (n_samples,) or (n_samples, n_confounds), default=None
            Known causes of the features. Text and categorical columns count as categories.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        estimator = MultilevelGraphicalLassoIC() if self.estimator is None else self.estimator
        if not isinstance(estimator, GraphicalModel):
            raise TypeError(
                "estimator must be one of this package's graphical lasso estimators of one group; "
                f"got {estimator!r}."
            )
        if len(getattr(y, "shape", ())) == 2:
            raise ValueError("y is ignored. Pass confounds by name: fit(X, confounds=...).")
        model: Any = clone(estimator)
        require_samples(model, "Taking out factors")
        model.penalty_weights = align("penalty_weights", model.penalty_weights, column_labels(X))
        with all_or_nothing(self):
            X = check_features(self, X, reset=True, ensure_min_samples=2)
            X, labels = dense_copy(X, memory_budget(model.max_memory)), fitted_labels(self)
            design, self._levels = encode(confounds, len(X))
            self.location_, self.confound_coef_, spent = regress_out(X, design, labels)
            samples = Samples(X, None, allow_nan=False, budget=0)
            n_samples = sample_size(getattr(model, "n_samples", len(X)), samples) - spent
            fit = fit_factors(model, X, self.n_factors, len(X) - 1 - spent, n_samples)
            self.estimator_, self.components_ = fit.estimator, fit.components
            self.n_factors_ = len(self.components_)
            keep_labels(self.estimator_, labels)
        return self

    @property
    def covariance_(self) -> np.ndarray:
        """``inv(A) + F F'`` as a dense array, made when read."""
        check_is_fitted(self)
        require_dense("covariance", (self.n_features_in_,) * 2, 3)
        return self.estimator_.covariance_ + self.components_.T @ self.components_

    @property
    def precision_(self) -> np.ndarray:
        """The inverse of ``covariance_`` as a dense array, made when read."""
        check_is_fitted(self)
        require_dense("precision", (self.n_features_in_,) * 2, 2)
        part = woodbury(self.estimator_, self.components_)[0]
        return self.estimator_.sparse_precision_ - part.T @ part

    def edges(self) -> dict[str, np.ndarray]:
        """List the edges of ``A``, as :meth:`MultilevelGraphicalLasso.edges` does."""
        check_is_fitted(self)
        return self.estimator_.edges()

    def nodes(self) -> dict[str, np.ndarray]:
        """List the centralities in ``A``, as :meth:`MultilevelGraphicalLasso.nodes` does."""
        check_is_fitted(self)
        return self.estimator_.nodes()

    def mahalanobis(self, X: Any, *, confounds: Any = None) -> np.ndarray:
        """Compute each sample's squared Mahalanobis distance under the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        confounds : array-like, default=None
            Their confounds, if ``fit`` had any.

        Returns
        -------
        dist : ndarray of shape (n_samples,)
            The squared distances from the means that their confounds predict.
        """
        check_is_fitted(self)
        X = dense_copy(check_features(self, X, reset=False), available_memory())
        X -= self.location_ + encode(confounds, len(X), self._levels)[0] @ self.confound_coef_
        return whole_distances(self.estimator_, self.components_, X)

    def score(
        self, X_test: Any, y: Any = None, *, confounds: Any = None, sample_weight: Any = None
    ) -> float:
        """Compute the mean Gaussian log-likelihood of samples under the whole model.

        Parameters
        ----------
        X_test : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        y : None
            Ignored.
        confounds : array-like, default=None
            Their confounds, if ``fit`` had any.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 2 is a repeated row.

        Returns
        -------
        score : float
            The log-likelihood for each sample, given its confounds.
        """
        distances = self.mahalanobis(X_test, confounds=confounds)
        distance = np.average(distances, weights=check_sample_weight(sample_weight, len(distances)))
        logdet = woodbury(self.estimator_, self.components_)[1]
        return log_likelihood(distance, logdet, self.n_features_in_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
