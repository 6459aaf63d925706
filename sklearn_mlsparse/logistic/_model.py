"""A fitted linear classifier: what the estimators do once they have their coefficients."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._estimators.data import check_features
from .._estimators.state import VersionedPickleMixin

_CHUNK_ENTRIES = 1 << 20


class LogisticModel(VersionedPickleMixin, ClassifierMixin, BaseEstimator):
    """Predictions from ``coef_``, ``intercept_`` and ``classes_``."""

    coef_: Any
    intercept_: np.ndarray
    classes_: np.ndarray
    n_features_in_: int

    @staticmethod
    def _attributes(classes: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """``weights`` has a row for each output, and the intercepts in its last column."""
        coef, intercept = weights[:, :-1].copy(), weights[:, -1].copy()
        return {"classes_": classes, "coef_": coef, "intercept_": intercept}

    def _set_weights(self, classes: np.ndarray, weights: np.ndarray) -> None:
        self.__dict__.update(self._attributes(classes, weights))

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the scores of the samples.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, the log odds of ``classes_[1]``.
        """
        check_is_fitted(self)
        X = check_features(self, X, reset=False)
        if sp.issparse(X):
            product = X @ self.coef_.T
            scores = product.toarray() if sp.issparse(product) else product
        elif X.dtype == np.float64 and not sp.issparse(self.coef_):
            scores = X @ self.coef_.T
        else:  # These products copy their operand, so give them a part of it at a time.
            step = _CHUNK_ENTRIES // X.shape[1] + 1
            scores = np.vstack([X[at : at + step] @ self.coef_.T for at in range(0, len(X), step)])
        scores = scores + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class of each sample.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        scores = self.decision_function(X)
        return expit(np.outer(scores, [-1, 1])) if scores.ndim == 1 else softmax(scores, axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of each class's probability, which stays finite.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        log_probabilities : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return log_expit(np.outer(scores, [-1, 1]))
        return log_softmax(scores, axis=1)

    def sparsify(self) -> Self:
        """Store ``coef_`` as a :class:`scipy.sparse.csr_array`.

        Returns
        -------
        self : object
            The estimator.
        """
        check_is_fitted(self)
        self.coef_ = sp.csr_array(self.coef_)
        return self

    def densify(self) -> Self:
        """Store ``coef_`` as an ndarray, as ``fit`` leaves it.

        Returns
        -------
        self : object
            The estimator.
        """
        check_is_fitted(self)
        if sp.issparse(self.coef_):
            self.coef_ = self.coef_.toarray()
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.classifier_tags.multi_class = getattr(self, "solver", None) != "liblinear"
        return tags
