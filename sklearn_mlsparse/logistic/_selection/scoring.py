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

# The most entries in an array of scores or coefficients. Larger ones take more memory, and let one
# product with X serve more models.
_BLOCK_ENTRIES = 1 << 22

# Makes a fitted classifier from its classes, its coefficients with the intercepts last, and its
# parameters. The estimators are a layer above this module, and so hand it in.
ModelFactory = Callable[..., Any]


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


class NamedScorer:
    """One of scikit-learn's scorers, shown the classes' positions in place of their labels.

    What the classes are called then cannot matter, and the last is the positive one of two.
    """

    def __init__(
        self, name: str | None, n_classes: int, make_model: ModelFactory, *, every_class: bool
    ) -> None:
        """With ``every_class``, an average over classes counts those that the rows lack."""
        self._mean = _MEANS.get(name or "accuracy")
        if self._mean is None:
            positions, n_outputs = np.arange(n_classes), 1 if n_classes == 2 else n_classes
            self._scorer = told_the_classes(metrics.get_scorer(name), positions, every_class)
            # It takes the scores for its features, and passes them on unchanged.
            self._model = make_model(positions, np.eye(n_outputs, n_outputs + 1))

    @property
    def calls_scikit_learn(self) -> bool:
        """Whether scoring goes through scikit-learn, one model at a time."""
        return self._mean is None

    def __call__(self, scores: np.ndarray, encoded: np.ndarray, **params: Any) -> np.ndarray:
        """A figure for each model, from ``scores`` by sample, model and output."""
        if self._mean is not None:
            by_model = np.ascontiguousarray(self._mean(scores, encoded).T)
            return np.average(by_model, axis=1, weights=params.get("sample_weight"))
        each = scores.transpose(1, 0, 2)
        return np.array([self._scorer(self._model, own, encoded, **params) for own in each])


def told_the_classes(scorer: Any, classes: np.ndarray, every_class: bool = True) -> Any:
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
    y: np.ndarray,
    scores: np.ndarray,
    *,
    labels: np.ndarray,
    sample_weight: Any = None,
    **options: Any,
) -> float:
    """scikit-learn's for several classes, over those that are in ``y``. It takes no ``labels``."""
    truth = y[:, None] == labels
    seen = truth.any(axis=0)
    return metrics.average_precision_score(
        truth[:, seen], scores[:, seen], sample_weight=sample_weight, **options
    )


def held_out_scores(
    data: TrainingData, rows: np.ndarray, coef: sp.csr_array
) -> Iterator[np.ndarray]:
    """The scores of these rows by sample, model and output, for a block of the models at a time.

    One product serves a whole block, and reads only the columns that some model uses.
    """
    n_outputs, n_features = data.n_outputs, data.X.shape[1]
    is_used = np.zeros(n_features + 1, dtype=bool)
    is_used[coef.indices] = is_used[-1] = True
    used = np.flatnonzero(is_used)
    coef = sp.csr_array(
        (coef.data, (is_used.cumsum() - 1)[coef.indices], coef.indptr), (coef.shape[0], len(used))
    )
    if not sp.issparse(data.X):
        X = data.X[np.ix_(rows, used[:-1])]
    elif data.X.format == "csr":
        X = data.X[rows][:, used[:-1]]
    else:
        X = data.X[:, used[:-1]][rows]

    step = max(_BLOCK_ENTRIES // (max(len(rows), len(used)) * n_outputs), 1) * n_outputs
    for first in range(0, coef.shape[0], step):
        block = (coef if step >= coef.shape[0] else coef[first : first + step]).T.toarray(order="C")
        with serial_blas():  # Threads change the rounding, which could change the best model.
            scores = (X @ block[:-1] + block[-1]).reshape(len(rows), -1, n_outputs)
        yield scores if data.offset is None else scores + data.offset[rows, None]
