"""Setting the compiled loop up for a problem, and deciding where it pays."""

from typing import NamedTuple

import numpy as np

from .._design.costs import ELEMENT, STEP_OVERHEAD, cholesky_cost, row_cost
from .._design.variable_set import VariableSet
from .._newton.hessian import mostly_stored, sparse_gram
from .._newton.policy import pairs_cost
from .._newton.quadratic import LARGEST_FACE
from .._problem.accuracy import MARGIN, ROUNDING
from .._problem.iterate import Problem
from .binary_set import BinarySet
from .loop import NewtonLoop
from .multinomial_set import MultinomialSet
from .working_set import WorkingSet

# Rows for each variable in a Hessian that serves many steps. Fewer cost less, and with these a step
# still gains nearly a digit.
_ROWS_PER_VARIABLE = 50


class Run(NamedTuple):
    """Models on a working set, a row for each, with their unpenalised variables at the optimum."""

    coefs: np.ndarray
    residuals: np.ndarray  # Each row is by output and sample.
    losses: np.ndarray
    odds: np.ndarray  # See ``duality_gap`` in penalty.h.
    n_steps: np.ndarray


class Trend(NamedTuple):
    """The model before a run's start, on the working set, from which to extrapolate."""

    strengths: tuple[float, float]  # Its own, and the start's.
    coef: np.ndarray
    gradient: np.ndarray


def step_ratios(strengths: np.ndarray) -> np.ndarray:
    """From the third strength on, the step to each over the step before, in logarithms. It is 0
    where that step was too short to be a guide."""
    steps = np.diff(np.log(strengths))
    ratios = steps[1:] / steps[:-1]
    return np.where((ratios > 0) & (ratios < 5), ratios, 0)


def can_compile(problem: Problem) -> bool:
    """Whether the loop can take this problem's unpenalised variables to their exact optimum.

    They must have no bounds. With three or more classes they must all be intercepts.
    """
    features, _, _, complete = problem.unpenalised_columns
    if not complete or problem.design.n_samples >= 2**31:
        return False
    if problem.loss.n_outputs > 1:
        return len(features) == problem.free_intercept
    bounds = problem.penalty.select(features).bounds()
    return bounds is None or not np.isfinite(bounds).any()


def is_affordable(problem: Problem, labels: np.ndarray, n_penalties: int) -> bool:
    """Whether a Hessian matrix on these variables costs less than the Python that it spares.

    With two classes it also serves if it does not outweigh its columns by much. Descent on those,
    or products with them, are cheaper otherwise.
    """
    size = len(labels)
    if problem.loss.n_outputs > 1:
        cost = problem.design.n_samples * row_cost(size) + cholesky_cost(size)
        return cost < n_penalties * STEP_OVERHEAD
    if cholesky_cost(size) < STEP_OVERHEAD or size > LARGEST_FACE:
        return size <= LARGEST_FACE
    if cholesky_cost(size) > n_penalties**2 * STEP_OVERHEAD:
        return False
    return size**2 <= 4 * problem.variable_set(labels).entries()


def solve_run(
    problem: Problem,
    variables: VariableSet,
    coef: np.ndarray,
    *,
    strengths: np.ndarray,
    references: np.ndarray,
    tol: float,
    max_steps: int,
    max_features: int | None = None,
    trend: Trend | None = None,
) -> Run:
    """Solve at each strength in turn, for as long as the loop can. See ``NewtonLoop``.

    ``variables`` hold the unpenalised ones and the support, and some variable besides free
    intercepts. ``coef`` is the start, and becomes the last iterate.
    """
    design, size, count = problem.design, len(variables), len(strengths)
    entries, n_scores = variables.entries(), problem.loss.n_outputs * design.n_samples
    read = variables.lines.cost(design.entries if variables.strided else entries)
    pass_cost = (read + ELEMENT * n_scores) / 2  # The columns are mostly in the cache.
    data: WorkingSet
    if problem.loss.n_outputs > 1:
        data, hessian_cost = _multinomial_set(problem, variables), design.n_samples * row_cost(size)
    else:
        by_rows = min(design.n_samples, _ROWS_PER_VARIABLE * size) * row_cost(size)
        by_rows += design.sparse * ELEMENT * entries  # Each column is searched for the rows.
        by_pairs = pairs_cost(variables)
        data = _binary_set(problem, variables, by_pairs < by_rows)
        hessian_cost = min(by_rows, by_pairs)
    loop = NewtonLoop(
        data=data,
        penalty=problem.penalty.select(variables.features),
        coef=coef,
        tol=MARGIN * tol,
        max_steps=max_steps,
        hessian_cost=1 + hessian_cost / (pass_cost + size**2),
        rows_per_variable=_ROWS_PER_VARIABLE,
        rounding=100 * ROUNDING,
    )
    run = Run(
        np.empty((count, size)),
        np.empty((count, n_scores)),
        np.empty(count),
        np.empty(count),
        np.empty(count, dtype=np.int64),
    )
    trend = trend or Trend((np.nan, np.nan), np.zeros(size), np.zeros(size))
    n_solved = loop.run(
        strengths=strengths,
        references=references,
        step_ratios=step_ratios(np.append(trend.strengths, strengths)),
        earlier_coef=trend.coef,
        earlier_gradient=trend.gradient,
        max_features=size if max_features is None else min(max_features, size),
        **run._asdict(),
    )
    if problem.free_intercept and problem.loss.n_outputs > 1:
        intercepts = variables.which < 0  # Only their differences matter, and they sum to zero.
        for models in run.coefs[:n_solved], coef[None]:
            models[:, intercepts] -= models[:, intercepts].mean(axis=1, keepdims=True)
    return Run(*(array[:n_solved] for array in run))


def _multinomial_set(problem: Problem, variables: VariableSet) -> MultinomialSet:
    loss, (features, _, slots) = problem.loss, variables.by_feature()
    return MultinomialSet(
        columns=features.dense_columns(),
        slots=slots,
        bounds=variables.outputs.searchsorted(np.arange(loss.n_outputs + 1)).astype(np.int64),
        has_intercept=bool((variables.which < 0).any()),
        free_intercept=problem.free_intercept,
        classes=loss.classes,
        sample_weight=loss.sample_weight,
        offset=None if problem.offset is None else np.ascontiguousarray(problem.offset),
    )


def _binary_set(problem: Problem, variables: VariableSet, by_pairs: bool) -> BinarySet:
    loss, unpenalised = problem.loss, problem.unpenalised_columns
    origin, gram = np.zeros(len(variables)), None
    if by_pairs:
        in_matrix = np.arange(len(variables)) < len(variables) - problem.free_intercept
        if problem.free_intercept:
            means = variables.correlate(loss.sample_weight[None]) / loss.totals.sum()
            origin = means * mostly_stored(variables)
        gram = sparse_gram(variables.subset(in_matrix), origin[in_matrix])
    return BinarySet(
        columns=variables.lines,
        which=variables.which,
        free_intercept=problem.free_intercept,
        signs=2.0 * loss.classes - 1,
        sample_weight=loss.sample_weight,
        offset=None if problem.offset is None else problem.offset[0],
        unpenalised=variables.labels.searchsorted(unpenalised.features).astype(np.int64),
        unpenalised_columns=unpenalised.columns,
        unpenalised_origins=unpenalised.origins,
        sparse_gram=gram,
        origin=origin,
        n_threads=problem.design.n_threads,
    )
