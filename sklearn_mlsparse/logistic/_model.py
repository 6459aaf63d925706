"""A fitted linear classifier: what the estimators do once they have their coefficients."""

import copy
from sys import getrefcount
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._estimators.data import check_features
from .._estimators.labels import fitted_labels
from .._estimators.routing import RequestsWeightsMixin
from .._estimators.state import VersionedPickleMixin
from ._inputs.parameters import LogisticParameters
from ._inputs.samples import check_offset
from ._inputs.training_data import TrainingData

# The entries of X that a prediction converts at once. More take more memory, and fewer more calls.
_CHUNK_ENTRIES = 1 << 20
# Picking out the columns in use pays if coef_ has this many entries, and they are under this share.
_WIDE, _FEW = 100_000, 0.05


class LogisticModel(
    VersionedPickleMixin, RequestsWeightsMixin, ClassifierMixin, LogisticParameters
):
    """Predictions from ``coef_``, ``intercept_`` and ``classes_``."""

    intercept_: np.ndarray
    classes_: np.ndarray
    n_features_in_: int
    _deviations: tuple[np.ndarray, np.ndarray] | None = None  # Features in use, and theirs.
    _fitted_with_offset = False
    _implied_offset: np.ndarray | None = None  # For a scorer, which cannot pass an offset itself.

    @property
    def coef_(self) -> Any:
        """The coefficients. They may be edited in place, or replaced."""
        if "coef_" not in self.__dict__:
            raise AttributeError(f"{type(self).__name__} has no coef_ before it is fitted.")
        self.__dict__.pop("_cached_support", None)
        return self.__dict__["coef_"]

    @coef_.setter
    def coef_(self, coef: Any) -> None:
        self.__dict__["coef_"] = coef
        self.__dict__.pop("_cached_support", None)

    @coef_.deleter
    def coef_(self) -> None:
        del self.__dict__["coef_"]

    def _support(self) -> np.ndarray | slice:
        """The columns in which ``coef_`` is not zero, if they are few of many, and else all.

        Finding them reads all of ``coef_``, so they are kept until it is next handed out. They are
        not kept while anything else refers to the array, since that could edit it unseen.
        """
        state = self.__dict__
        if np.size(state["coef_"]) < _WIDE or sp.issparse(state["coef_"]):
            return slice(None)
        kept = state.setdefault("_cached_support", [])
        if not kept and state["coef_"].base is None and getrefcount(state["coef_"]) == 2:
            used = state["coef_"].any(axis=0)
            kept.append(np.flatnonzero(used) if used.mean() < _FEW else slice(None))
        return kept[0] if kept else slice(None)

    @staticmethod
    def _attributes(classes: np.ndarray, coef: np.ndarray, has_offset: bool) -> dict[str, Any]:
        """Those that predictions need. ``coef`` has the intercepts in its last column."""
        return {
            "classes_": classes,
            "coef_": coef[:, :-1].copy(),
            "intercept_": coef[:, -1].copy(),
            "_fitted_with_offset": has_offset,
        }

    def _store(self, data: TrainingData, coef: np.ndarray, **others: Any) -> None:
        """Set the fitted attributes, and forget what followed from the old ones."""
        self.__dict__.pop("_cached_support", None)
        attributes = self._attributes(data.classes, coef, data.offset is not None)
        self.__dict__.update(attributes, solver_=data.method, **others)

    @classmethod
    def _from_coef(
        cls, classes: np.ndarray, coef: np.ndarray, offset: np.ndarray | None = None, **params: Any
    ) -> Self:
        """A model for a scorer. ``offset`` is that of the rows that it will be asked about."""
        model = cls(**params)
        model.__dict__.update(cls._attributes(classes, coef, offset is not None))
        model.n_features_in_, model._implied_offset = coef.shape[1] - 1, offset
        return model

    def _implying(self, offset: np.ndarray | None) -> Self:
        """A copy of this model for a scorer, which adds ``offset`` unasked."""
        model = copy.copy(self)
        model._implied_offset = offset
        return model

    def __getstate__(self) -> dict[str, Any]:
        """A mostly zero ``coef_`` is stored sparse."""
        state = super().__getstate__()
        coef = state.get("coef_")
        if (
            type(coef) is np.ndarray
            and coef.dtype == float
            and np.count_nonzero(coef) < coef.size / 2
        ):
            state["_sparse_coef"] = sp.csr_array(state.pop("coef_"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_sparse_coef" in state:
            self.coef_ = self.__dict__.pop("_sparse_coef").toarray()

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if "coef_" in state:
            state["solver_"] = "cdn" if state["solver"] == "cdn" else "newglmnet"
        if "Cs_" in state:
            state["alphas_"], state["alpha_"] = 1 / state["Cs_"], 1 / state["C_"]
            state["relax_"] = 0.0

    def _column_deviations(self) -> np.ndarray:
        """Those of the training data, and NaN for the columns that the fit did not use."""
        deviations = np.full(self.coef_.shape[1], np.nan)
        if self._deviations is not None:
            deviations[self._deviations[0]] = self._deviations[1]
        return deviations

    @property
    def standardized_coef_(self) -> np.ndarray:
        """``coef_`` times each column's weighted standard deviation in the training data."""
        check_is_fitted(self)
        coef = self.coef_.toarray() if sp.issparse(self.coef_) else self.coef_
        return np.where(coef == 0, 0, coef * self._column_deviations())

    def coefficients(self) -> dict[str, np.ndarray]:
        """Return the non-zero coefficients, the largest standardised ones first.

        Returns
        -------
        table : dict of ndarray
            The columns ``feature`` (a label, or else a position), ``class``, ``coef``,
            ``odds_ratio`` and ``standardized_coef``, ready for ``pandas.DataFrame``.
            ``odds_ratio`` is ``exp(coef)``: for one unit of the feature, the factor in the odds of
            ``class`` against any class whose coefficient is zero.
        """
        check_is_fitted(self)
        entries, labels = sp.coo_array(self.coef_), fitted_labels(self)
        standardized = entries.data * self._column_deviations()[entries.col]
        order = np.lexsort((-np.abs(entries.data), -np.abs(standardized)))
        features, coef = entries.col[order].astype(np.int64), entries.data[order]
        with np.errstate(over="ignore"):
            return {
                "feature": features if labels is None else labels[features],
                "class": self.classes_[entries.row[order] + (entries.shape[0] == 1)],
                "coef": coef,
                "odds_ratio": np.exp(coef),
                "standardized_coef": standardized[order],
            }

    def decision_function(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """Return the scores of the samples.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        offset : array-like of shape (n_samples,) or (n_samples, n_classes), default=None
            A known term of each sample's score, as in ``fit``.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, the log odds of ``classes_[1]``.
        """
        check_is_fitted(self)
        X = check_features(self, X, reset=False, keep_integers=True)
        used = slice(None) if sp.issparse(X) else self._support()
        coef = self.__dict__["coef_"]
        if sp.issparse(X):
            if X.nnz < X.shape[1] and not sp.issparse(coef):  # SciPy would copy all of coef_.
                X = X.tocsr()
                used, places = np.unique(X.indices, return_inverse=True)
                X = sp.csr_array((X.data, places, X.indptr), (X.shape[0], len(used)))
                coef = coef[:, used]
            product = X @ coef.T
            scores = product.toarray() if sp.issparse(product) else product
        else:  # A product may copy its operand, so give it a part of X at a time.
            coef = coef if isinstance(used, slice) else coef[:, used]
            step = max(_CHUNK_ENTRIES // (coef.shape[1] + 1), 8 * coef.shape[0])
            scores = np.vstack([X[at : at + step, used] @ coef.T for at in range(0, len(X), step)])
        scores = scores + self.intercept_
        offset = check_offset(offset, len(scores), len(self.classes_))
        offset = self._implied_offset if offset is None else offset
        if offset is not None:
            scores += offset
        elif self._fitted_with_offset:
            raise ValueError(
                "This model was fitted with an offset, so a prediction needs one. Pass offset, "
                "which may be 0. scikit-learn's scorers cannot pass it: to choose the penalty, "
                "use MultilevelL1LogisticRegressionCV."
            )
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """Return the likeliest class of each sample.

        Parameters
        ----------
        X, offset
            As in :meth:`decision_function`.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        scores = self.decision_function(X, offset=offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """Return the probability of each class.

        Parameters
        ----------
        X, offset
            As in :meth:`decision_function`.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        scores = self.decision_function(X, offset=offset)
        return expit(np.outer(scores, [-1, 1])) if scores.ndim == 1 else softmax(scores, axis=1)

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """Return the logarithm of each class's probability, which stays finite.

        Parameters
        ----------
        X, offset
            As in :meth:`decision_function`.

        Returns
        -------
        log_probabilities : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        scores = self.decision_function(X, offset=offset)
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
