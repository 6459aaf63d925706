"""Scoring models on held-out rows."""

import copy
from collections.abc import Callable, Iterator
from inspect import signature
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import log_expit, log_softmax
from sklearn import metrics

from ..._runtime.threads import serial_blas
from .._inputs.training_data import TrainingData
from .folds import Fold

# The most entries in an array of scores or coefficients. Larger ones take more memory, and let one
# product with X serve more models.
_BLOCK_ENTRIES = 1 << 22


def _neg_log_loss(scores: np.ndarray, encoded: np.ndarray) -> np.ndarray:
    if encoded.max() >= max(scores.shape[2], 2):
        raise ValueError("y has labels that are not among the model's classes.")
    if scores.shape[2] == 1:
        own = log_expit(scores[:, :, 0] * (2.0 * encoded - 1)[:, None])
    else:
        own = log_softmax(scores, axis=2)[np.arange(len(encoded)), :, encoded]
    return np.maximum(own, np.log(np.finfo(float).eps))  # scikit-learn clips there.


def _accuracy(scores: np.ndarray, encoded: np.ndarray) -> np.ndarray:
    predicted = scores[:, :, 0] > 0 if scores.shape[2] == 1 else scores.argmax(axis=2)
    return predicted == encoded[:, None]


# Scorers that are a mean over the samples. Each takes scores by sample, model and output.
_MEANS = {"auto": _neg_log_loss, "neg_log_loss": _neg_log_loss, "accuracy": _accuracy}


class Scorer:
    """The search's ``scoring``, applied to many models at once.

    A named scorer is shown the classes' positions in place of their labels. What the classes are
    called then cannot matter, and the last is the positive one of two.
    """

    def __init__(
        self, scoring: Any, classes: np.ndarray, make_model: Callable, *, every_class: bool = True
    ) -> None:
        """``make_model`` gives a fitted classifier, from its classes and its coefficients. With
        ``every_class``, an average over classes counts those that the rows lack."""
        self._make_model, self._is_named = make_model, not callable(scoring)
        self._mean = _MEANS.get(scoring or "accuracy") if self._is_named else None
        # scikit-learn's scorers change the warning filters, and a user's may do anything.
        self.is_thread_safe = self._mean is not None
        if not self._is_named:
            self._scorer = _told_the_classes(scoring, classes, every_class)
        elif self._mean is None:
            positions, n_outputs = np.arange(len(classes)), 1 if len(classes) == 2 else len(classes)
            self._scorer = _told_the_classes(metrics.get_scorer(scoring), positions, every_class)
            # It takes the scores for its features, and passes them on unchanged.
            self._model = make_model(positions, np.eye(n_outputs, n_outputs + 1))

    def of_scores(self, scores: np.ndarray, encoded: np.ndarray, **params: Any) -> np.ndarray:
        """A named scorer's figure for each model, from ``scores`` by sample, model and output."""
        if self._mean is not None:
            by_model = np.ascontiguousarray(self._mean(scores, encoded).T)
            return np.average(by_model, axis=1, weights=params.get("sample_weight"))
        each = scores.transpose(1, 0, 2)
        return np.array([self._scorer(self._model, own, encoded, **params) for own in each])

    def __call__(
        self, data: TrainingData, fold: Fold, l1_ratio: float, Cs: np.ndarray, coef: sp.csr_array
    ) -> np.ndarray:
        """The score of each model in ``coef``, or NaN if the fold's test rows have no weight."""
        rows, params, Cs = fold.test, fold.score_params, Cs[: coef.shape[0] // data.n_outputs]
        encoded, weights = data.encoded[rows], params.get("sample_weight")
        if not len(rows) or (weights is not None and not np.any(weights)):
            return np.full(len(Cs), np.nan)
        if self._is_named:
            blocks = _held_out_scores(data, rows, coef)
            return np.concatenate([self.of_scores(scores, encoded, **params) for scores in blocks])

        X, y, scores = data.X[rows], data.classes[encoded], np.empty(len(Cs))
        offset = None if data.offset is None else data.offset[rows]
        for at, C in enumerate(Cs):
            own = coef[at * data.n_outputs : (at + 1) * data.n_outputs].toarray()
            model = self._make_model(data.classes, own, offset, C=C, l1_ratio=l1_ratio)
            scores[at] = self._scorer(model, X, y, **params)
        return scores


def _told_the_classes(scorer: Any, classes: np.ndarray, every_class: bool) -> Any:
    """A scorer that knows all the classes, of which the held-out rows may lack some.

    ``LogisticRegressionCV`` does the same. Only scorers from ``make_scorer`` can be told, and only
    through their private attributes; any other comes back as it is.
    """
    if not all(hasattr(scorer, name) for name in ("_score_func", "_kwargs", "_response_method")):
        return scorer
    scorer = copy.copy(scorer)
    if scorer._score_func is metrics.average_precision_score and len(classes) > 2:
        scorer._score_func = _average_precision
    accepted, told = signature(scorer._score_func).parameters, {}
    if "labels" in accepted and (every_class or scorer._response_method != "predict"):
        told["labels"] = classes
        is_binary = len(classes) == 2 and scorer._kwargs.get("average", "binary") == "binary"
        if "pos_label" in accepted and is_binary:
            told["pos_label"] = classes[-1]
    scorer._kwargs = {**told, **scorer._kwargs}
    return scorer


def _average_precision(
    y: np.ndarray, scores: np.ndarray, *, labels: Any, sample_weight: Any = None, **options: Any
) -> float:
    """scikit-learn's for several classes, over those that are in ``y``. It takes no ``labels``."""
    truth = y[:, None] == labels
    seen = truth.any(axis=0)
    return metrics.average_precision_score(
        truth[:, seen], scores[:, seen], sample_weight=sample_weight, **options
    )


def _held_out_scores(
    data: TrainingData, rows: np.ndarray, coef: sp.csr_array
) -> Iterator[np.ndarray]:
    """The scores of these rows by sample, model and output, for a block of the models at a time.

    One product serves a whole block, and reads only the columns that some model uses.
    """
    n_outputs, used = data.n_outputs, np.union1d(coef.indices, [data.X.shape[1]])
    coef = coef[:, used]
    if not sp.issparse(data.X):
        X = data.X[np.ix_(rows, used[:-1])]
    else:
        X = data.X[rows][:, used[:-1]] if data.X.format == "csr" else data.X[:, used[:-1]][rows]

    step = max(_BLOCK_ENTRIES // (max(len(rows), len(used)) * n_outputs), 1) * n_outputs
    for first in range(0, coef.shape[0], step):
        block = (coef if step >= coef.shape[0] else coef[first : first + step]).T.toarray(order="C")
        with serial_blas():  # Threads change the rounding, which could change the best model.
            scores = (X @ block[:-1] + block[-1]).reshape(len(rows), -1, n_outputs)
        yield scores if data.offset is None else scores + data.offset[rows, None]
