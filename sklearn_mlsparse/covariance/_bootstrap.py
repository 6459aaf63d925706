"""Bootstrap intervals for the edges of a graph."""

from collections import Counter
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.validation import has_fit_parameter

from .._estimators.labels import align
from .._estimators.numbers import check_sample_weight
from .._estimators.parameters import check_n_jobs, check_number, check_verbose, seed_from
from .._estimators.tables import column_labels
from .._reporting.messages import collected_warnings, warn
from .._reporting.progress import progress
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.memory import available_memory, format_bytes
from .._runtime.tasks import run_tasks
from .._runtime.threads import check_interrupt, one_thread
from ._linalg.indexing import CHUNK_ENTRIES, from_keys, keys
from ._model import GraphicalModel
from ._problem.budget import memory_budget
from ._problem.options import Options
from ._problem.training_data import Resample, TrainingData, require_samples
from ._selection.sample_size import kish_size

# The resamples are handed out in about this many tasks. More would balance the workers and move the
# progress bar better, and fewer would cost a cluster's scheduler less.
_N_TASKS = 200
_EDGE_BYTES = 64  # For each edge of each resample, with the temporaries that sort them.


def bootstrap_edges(
    estimator: Any,
    X: Any,
    *,
    sample_weight: Any = None,
    n_resamples: int = 1000,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = False,
) -> dict[str, np.ndarray]:
    """Measure how much each edge varies when the rows are drawn again, with replacement.

    Each resample gets a whole new fit, which includes the estimator's choice of penalty. A row
    that is drawn twice comes once, with twice the weight, so that no fold tests on its training
    rows and no criterion counts it as two. A feature that is constant in a resample is unconnected.

    The penalty pulls every estimate towards zero, and sets many to exactly zero. An interval
    therefore shows how stable an estimate is. It is not a significance test.

    Parameters
    ----------
    estimator : estimator
        One of this package's graphical lasso estimators, or a pipeline that ends in one and whose
        other steps keep the same columns in every resample. It is cloned, and need not be fitted.
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The samples.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights, which follow their rows into each resample.
    n_resamples : int, default=1000
        The number of resamples.
    confidence_level : float, default=0.95
        The share of the resamples' estimates that each interval covers.
    n_jobs : int, default=None
        joblib workers for the resamples. Without it, each core of this machine takes one at a time.
        The result does not depend on it.
    random_state : int, RandomState instance or None, default=None
        Seeds the resamples. None gives the same result each time.
    verbose : bool or int, default=False
        Show a progress bar.

    Returns
    -------
    edges : dict of ndarray
        Columns for ``pandas.DataFrame``, with a row for each pair that was an edge in any fit,
        strongest first:

        - ``source`` and ``target``, as from ``edges()``;
        - ``partial_correlation``, of the fit to all the rows;
        - ``lower`` and ``upper``, percentiles of the resamples' partial correlations, zeros
          included;
        - ``frequency``, the share of the resamples in which the pair is an edge.

    Examples
    --------
    >>> from sklearn_mlsparse import MultilevelGraphicalLasso, bootstrap_edges
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, _ = make_chain_graph(500, 5, random_state=0)
    >>> edges = bootstrap_edges(MultilevelGraphicalLasso(0.1), X, n_resamples=50)
    >>> edges["frequency"][:4]
    array([1., 1., 1., 1.])
    """
    check_number("n_resamples", n_resamples, 1, integer=True)
    check_number("confidence_level", confidence_level, 0, 1, above=True)
    n_jobs, verbose, seed = check_n_jobs(n_jobs), check_verbose(verbose), seed_from(random_state)
    with solver_arithmetic():
        model, study = _fit_all_rows(estimator, X, sample_weight, seed)
        whole = _Edges.of(model)
        needed, available = _EDGE_BYTES * n_resamples * len(whole.pairs), available_memory()
        if needed > available:
            raise MemoryError(
                f"{n_resamples} resamples of a graph with {len(whole.pairs)} edges need about "
                f"{format_bytes(needed)}, where {format_bytes(available)} is available. Use fewer "
                "resamples, or a larger alpha."
            )
        resamples = _fit_resamples(study, int(n_resamples), n_jobs, verbose)

    pairs, lower, upper, counts = _intervals(whole, resamples, confidence_level)
    estimates = np.zeros(len(pairs))
    estimates[pairs.searchsorted(whole.pairs)] = whole.values
    order = np.lexsort((-counts, -np.abs(estimates)))
    rows, columns = from_keys(pairs[order])
    return {
        "source": model._feature_names()[rows],
        "target": model._feature_names()[columns],
        "partial_correlation": estimates[order],
        "lower": lower[order],
        "upper": upper[order],
        "frequency": counts[order] / n_resamples,
    }


class _Edges(NamedTuple):
    """A model's edges, as keys, and their partial correlations."""

    pairs: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, model: GraphicalModel) -> "_Edges":
        rows, columns, values, _ = model._unit_precision()
        return cls(keys(rows, columns), -values)


@dataclass(frozen=True)
class _Study:
    """What every resample needs."""

    steps: list[Any]
    """The transformers that come before the model."""

    model: Any
    X: Any
    weights: np.ndarray
    weighted: bool
    """Whether the user gave the ``weights``."""

    variances: np.ndarray
    """Of the model's features, in all the rows."""

    seed: int
    n_threads: int
    """The most fits that the memory budget holds at once."""


def _fit_all_rows(
    estimator: Any, X: Any, sample_weight: Any, seed: int
) -> tuple[GraphicalModel, _Study]:
    """The model of all the rows, and what the resamples need."""
    chained = isinstance(estimator, Pipeline)
    model: Any = estimator[-1] if chained else estimator
    if not isinstance(model, GraphicalModel):
        raise TypeError(
            "bootstrap_edges needs one of this package's graphical lasso estimators, or a pipeline "
            f"that ends in one; got {model!r}."
        )
    model = clone(model)
    require_samples(model, "Resampling")
    steps = [step for _, step in estimator.steps[:-1]] if chained else []
    steps = [step for step in steps if step not in (None, "passthrough")]
    weights = None if sample_weight is None else check_sample_weight(sample_weight, np.shape(X)[0])
    features = _transformed(steps, X, None, weights)
    fitted = clone(model).fit(features, sample_weight=weights)

    budget = memory_budget(model.max_memory)
    data = TrainingData(clone(model), features, Options(budget=budget), weights)
    # A resample's graph links more variables than that of all the rows: allow for twice as many.
    n_linked = int(np.count_nonzero(np.diff(fitted.sparse_precision_.indptr) > 1))
    n_threads = data.fits_at_once(2 * n_linked)
    model.set_params(n_jobs=1, verbose=False, max_memory=budget)
    if hasattr(model, "warm_start"):
        model.warm_start = False
    if hasattr(fitted, "n_samples_"):
        model.n_samples = fitted.n_samples_
    if not steps:  # A table is converted once, and not in every resample.
        X = data.X
        model.penalty_weights = align(
            "penalty_weights", model.penalty_weights, column_labels(features)
        )
    counted = np.ones(data.X.shape[0]) if data.sample_weight is None else data.sample_weight
    X, weighted, variances = indexable(X)[0], weights is not None, data.overall_variances
    return fitted, _Study(steps, model, X, counted, weighted, variances, seed, n_threads)


def _fit_resamples(
    study: _Study, n_resamples: int, n_jobs: int | None, verbose: int
) -> list[_Edges]:
    """Each resample's edges. The fits' warnings become one of each category."""
    step = -(-n_resamples // _N_TASKS)
    tasks = [(first, min(first + step, n_resamples)) for first in range(0, n_resamples, step)]
    resamples: list[_Edges] = []
    n_warned: Counter[type[Warning]] = Counter()
    examples: dict[type[Warning], str] = {}
    with progress(verbose, "Bootstrap", n_resamples, "resample") as bar:
        for outcomes in run_tasks(_fit_some, study, tasks, n_jobs, study.n_threads):
            for edges, messages in outcomes:
                resamples.append(edges)
                n_warned.update(messages.keys())
                examples = messages | examples
            bar.advance(len(outcomes))
    for category, count in n_warned.items():
        warn(
            f"{count} of the {n_resamples} resamples warned. The first: {examples[category]}",
            category,
        )
    return resamples


def _fit_some(
    study: _Study, first: int, last: int
) -> list[tuple[_Edges, dict[type[Warning], str]]]:
    """Fit resamples ``first:last``. Each has its own seed, and one thread wherever it runs."""
    model, outcomes = copy(study.model), []
    with one_thread():
        for index in range(first, last):
            check_interrupt()
            rng = np.random.default_rng([study.seed, index])
            counted = np.flatnonzero(study.weights)
            drawn = np.sort(rng.choice(counted, len(counted)))
            while drawn[0] == drawn[-1]:  # One row has no covariance.
                drawn = np.sort(rng.choice(counted, len(counted)))
            weights = study.weights * np.bincount(drawn, minlength=len(study.weights))
            if hasattr(model, "n_samples"):  # A resample is noisier than the data, by this ratio.
                share = kish_size(weights) / kish_size(study.weights)
                model.n_samples = max(study.model.n_samples * share, 2)
            with collected_warnings() as messages:
                try:
                    model.fit(
                        Resample(_features(study, drawn), study.variances), sample_weight=weights
                    )
                except ValueError as error:
                    error.add_note(f"The fit to all the rows succeeded. This is resample {index}.")
                    raise
            outcomes.append((_Edges.of(model), messages))
    return outcomes


def _transformed(steps: list[Any], X: Any, rows: np.ndarray | None, weights: Any) -> Any:
    """``X`` after the ``steps``, which are fitted to its ``rows``: all of them, if that is None."""
    for step in map(clone, steps):
        weighs = weights is not None and has_fit_parameter(step, "sample_weight")
        own = X if rows is None else _safe_indexing(X, rows)
        X = step.fit(own, **({"sample_weight": weights} if weighs else {})).transform(X)
    return X


def _features(study: _Study, drawn: np.ndarray) -> Any:
    """Every row keeps its place, for the sake of splitters that list rows."""
    if not study.steps:
        return study.X
    # A row that was not drawn has no weight. One that was stands in for it, since a step may refuse
    # a value that it has never seen.
    places = np.full(len(study.weights), drawn[0])
    places[drawn] = drawn
    weights = study.weights[drawn] if study.weighted else None
    features = _transformed(study.steps, _safe_indexing(study.X, places), drawn, weights)
    if np.shape(features)[1] != len(study.variances):
        raise ValueError(
            "The pipeline's steps give other columns in a resample than in all the rows. Apply "
            "those that select columns first, and pass their result as X."
        )
    return features


def _intervals(
    whole: _Edges, resamples: list[_Edges], confidence_level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sorted keys of every edge, its two percentiles, and the resamples that have it."""
    found, values = map(np.concatenate, zip(*resamples, strict=True))
    pairs, count = np.union1d(found, whole.pairs), len(resamples)
    owners = np.repeat(np.arange(count), [len(each.pairs) for each in resamples])
    table = sp.csr_array((values, (pairs.searchsorted(found), owners)), (len(pairs), count))
    tail, step = (1 - confidence_level) / 2, 1 + CHUNK_ENTRIES // count
    strips = (table[top : top + step].toarray() for top in range(0, len(pairs) + 1, step))
    lower, upper = np.hstack([np.quantile(strip, [tail, 1 - tail], axis=1) for strip in strips])
    return pairs, lower, upper, np.diff(table.indptr)
