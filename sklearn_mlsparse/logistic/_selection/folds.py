"""One fold of a cross-validation: a path on its training rows, scored on its test rows."""

from collections.abc import Callable, Iterator
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn import metrics
from sklearn.utils import check_consistent_length, column_or_1d

from .._inputs.training_data import TrainingData
from .._problem.iterate import Problem
from .._problem.multinomial import MultinomialLoss
from .._problem.penalty import Penalty
from .path_solver import Solution, follow_path

_ABSENT = -100.0  # The intercept of a class that a training fold lacks: no chance, but finite.


class Fold(NamedTuple):
    """Row numbers, and the scorer's arguments for the test rows."""

    train: np.ndarray
    test: np.ndarray
    score_params: dict[str, Any]


def make_scorer(scoring: Any, classes: np.ndarray) -> Callable[..., float]:
    """A scorer. Those that need every class are told them, since a test fold may lack some."""
    if scoring == "neg_log_loss":
        return _neg_log_loss
    name = {"neg_brier_score": "brier_score_loss", "d2_log_loss_score": "d2_log_loss_score"}
    metric = getattr(metrics, name.get(scoring, ""), None) if isinstance(scoring, str) else None
    if len(classes) > 2 and metric is not None and "labels" in signature(metric).parameters:
        return metrics.make_scorer(
            metric,
            labels=classes,
            response_method="predict_proba",
            greater_is_better=not scoring.startswith("neg_"),
        )
    return metrics.get_scorer(scoring or "accuracy")


def _neg_log_loss(model: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """scikit-learn's score, with its clipping, for the model's classes rather than ``y``'s."""
    check_consistent_length(X, y)
    matches = column_or_1d(y)[:, None] == model.classes_
    if not matches.any(axis=1).all():
        raise ValueError(f"y has labels that are not among the model's classes, {model.classes_}.")
    own = model.predict_log_proba(X)[matches]
    return float(np.average(np.maximum(own, np.log(np.finfo(float).eps)), weights=sample_weight))


def score_fold(
    data: TrainingData,
    fold: Fold,
    l1_ratio: float,
    Cs: np.ndarray,
    start: sp.csr_array | None,
    scorer: Callable[..., float],
    make_model: Callable[..., Any],
) -> list[tuple[Solution, float]]:
    """The fit and the test score at each of the increasing ``Cs``."""
    X, sample_weight = (
        data.X,
        data.sample_weight * np.bincount(fold.train, minlength=len(data.sample_weight)),
    )
    training = data._replace(sample_weight=sample_weight)
    if (
        sp.issparse(X) and sample_weight.any()
    ):  # A dense X is not copied: its test rows get no weight.
        rows = np.flatnonzero(sample_weight)
        training = data._replace(
            X=X[rows], encoded=data.encoded[rows], sample_weight=sample_weight[rows]
        )
    with training.solving():
        fits = list(_fit_present_classes(training, l1_ratio, Cs, start))

    test_weights = fold.score_params.get("sample_weight")
    if not len(fold.test) or (test_weights is not None and not np.any(test_weights)):
        return [(fit, np.nan) for fit in fits]
    X_test, y_test = X[fold.test], data.classes[data.encoded[fold.test]]
    results = []
    for C, fit in zip(Cs, fits, strict=True):
        model = make_model(C=C, l1_ratio=l1_ratio)
        model._set_weights(data.classes, fit.coef.toarray())
        model.n_features_in_ = X.shape[1]
        results.append((fit, float(scorer(model, X_test, y_test, **fold.score_params))))
    return results


def _fit_present_classes(
    data: TrainingData, l1_ratio: float, Cs: np.ndarray, start: sp.csr_array | None
) -> Iterator[Solution]:
    """The path, in the layout of all the classes even if some have no weight here."""
    present = np.bincount(data.encoded, data.sample_weight, len(data.classes)) > 0
    strengths = [data.strength(C) for C in Cs]
    if present.all():
        yield from follow_path(data.problem(l1_ratio), data.options, strengths, start)
        return
    width = data.X.shape[1] + 1
    intercepts = np.where(present, 0, _ABSENT)
    intercepts = np.diff(intercepts) if len(present) == 2 else intercepts
    outputs = np.arange(len(intercepts))
    absent = sp.csr_array((intercepts, (outputs, 0 * outputs + width - 1)), (len(outputs), width))
    if present.sum() < 2:
        yield from [Solution.of(absent, "converged", 0.0, 1, 0.0)] * len(Cs)
        return
    encoded = np.maximum(present.cumsum() - 1, 0)[data.encoded]
    loss = MultinomialLoss(encoded, data.sample_weight, int(present.sum()))
    spread = sp.csr_array(np.eye(len(present))[:, present])
    problem = Problem(data.design(), loss, Penalty(*data.penalties(l1_ratio)))
    for fit in follow_path(problem, data.options, strengths):
        yield Solution.of(spread @ fit.coef + absent, *fit[3:])
