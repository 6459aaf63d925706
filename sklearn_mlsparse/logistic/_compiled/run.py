"""Setting the compiled loop up for a problem, and deciding where it pays."""

from typing import NamedTuple

import numpy as np

from .._design.variable_set import VariableSet
from .._newton.hessian import mostly_stored, sparse_gram
from .._newton.policy import STEP_OVERHEAD, pairs_cost, row_cost
from .._newton.quadratic import LARGEST_FACE
from .._newton.step import ROUNDING
from .._problem.binary import BinaryLoss
from .._problem.iterate import Problem
from .._problem.penalty import NEAR
from .._problem.unpenalised import UnpenalisedColumns
from .loop import NewtonLoop
from .working_set import WorkingSet

# Rows for each variable in a Hessian that serves many steps. Fewer cost less, and with these a step
# still gains nearly a digit.
_ROWS_PER_VARIABLE = 50


class Run(NamedTuple):
    """Models on a working set, a row for each, with their unpenalised variables at the optimum."""

    coefs: np.ndarray
    residuals: np.ndarray
    losses: np.ndarray
    odds: np.ndarray  # See ``duality_gap`` in penalty.h.
    n_steps: np.ndarray


class Trend(NamedTuple):
    """The model before a run's start, on the working set, from which to extrapolate."""

    strengths: tuple[float, float]  # Its own, and the start's.
    coef: np.ndarray
    gradient: np.ndarray


def stretch_ratios(strengths: np.ndarray) -> np.ndarray:
    """From the third strength on, the step to each over the step before, in logarithms. It is 0
    where that step was too short to be a guide."""
    steps = np.diff(np.log(strengths))
    ratios = steps[1:] / steps[:-1]
    return np.where((ratios > 0) & (ratios < 5), ratios, 0)


def can_compile(problem: Problem, unpenalised: UnpenalisedColumns) -> bool:
    """Whether the loop serves this problem: it fits unpenalised variables without bounds."""
    if not isinstance(problem.loss, BinaryLoss) or problem.design.n_samples >= 2**31:
        return False
    _, _, lower, upper = problem.penalty.select(unpenalised.features)
    bounded = lower is not None and bool(
        (np.isfinite(lower) | np.isfinite(np.asarray(upper))).any()
    )
    return unpenalised.complete and not bounded


def is_affordable(variables: VariableSet) -> bool:
    """Whether a Hessian matrix costs less than the Python that it spares, or at least does not
    outweigh its columns by much. Descent on those is cheaper otherwise."""
    size, entries = len(variables), variables.lines.entries(variables.which)
    return size <= LARGEST_FACE and (size**3 / 60 < STEP_OVERHEAD or size**2 <= 4 * entries)


def solve_run(
    problem: Problem,
    variables: VariableSet,
    unpenalised: UnpenalisedColumns,
    coef: np.ndarray,
    *,
    strengths: np.ndarray,
    violation_goals: np.ndarray,
    gap_share: float,
    max_steps: int,
    max_features: int | None = None,
    trend: Trend | None = None,
) -> Run:
    """Solve at each strength in turn, for as long as the loop can. See ``NewtonLoop``.

    ``variables`` hold the unpenalised ones and the support, and some variable besides a free
    intercept. ``coef`` is the start, and becomes the last iterate.
    """
    design, size, count = problem.design, len(variables), len(strengths)
    entries = variables.lines.entries(variables.which)
    read = design.entries if variables.strided else entries
    pass_cost = read * (2 if design.sparse else 0.5) + 5 * design.n_samples
    by_rows = min(design.n_samples, _ROWS_PER_VARIABLE * size) * row_cost(size)
    by_pairs = pairs_cost(variables, entries)
    loop = NewtonLoop(
        data=_working_set(problem, variables, unpenalised, by_pairs < by_rows),
        penalty=problem.penalty.select(variables.features),
        coef=coef,
        gap_share=gap_share,
        max_steps=max_steps,
        hessian_cost=1 + min(by_rows, by_pairs) / (pass_cost + size**2),
        rows_per_variable=_ROWS_PER_VARIABLE,
        near=NEAR,
        rounding=100 * ROUNDING,
    )
    run = Run(
        np.empty((count, size)),
        np.empty((count, design.n_samples)),
        np.empty(count),
        np.empty(count),
        np.empty(count, dtype=np.int64),
    )
    trend = trend or Trend((np.nan, np.nan), np.zeros(size), np.zeros(size))
    n_solved = loop.run(
        strengths=strengths,
        violation_goals=violation_goals,
        aheads=stretch_ratios(np.append(trend.strengths, strengths)),
        earlier_coef=trend.coef,
        earlier_gradient=trend.gradient,
        max_features=size if max_features is None else min(max_features, size),
        **run._asdict(),
    )
    return Run(*(array[:n_solved] for array in run))


def _working_set(
    problem: Problem,
    variables: VariableSet,
    unpenalised: UnpenalisedColumns,
    by_pairs: bool,
) -> WorkingSet:
    loss, origin, gram = problem.loss, np.zeros(len(variables)), None
    assert isinstance(loss, BinaryLoss)
    if by_pairs:
        in_matrix = np.arange(len(variables)) < len(variables) - problem.free_intercept
        if problem.free_intercept:
            means = variables.correlate(loss.sample_weight[None]) / loss.totals.sum()
            origin = means * mostly_stored(variables)
        gram = sparse_gram(variables.subset(in_matrix), origin[in_matrix])
    return WorkingSet(
        columns=variables.lines,
        which=variables.which,
        free_intercept=problem.free_intercept,
        signs=loss.signs,
        sample_weight=loss.sample_weight,
        offset=None if problem.offset is None else problem.offset[0],
        unpenalised=variables.labels.searchsorted(unpenalised.features).astype(np.int64),
        unpenalised_columns=unpenalised.columns,
        unpenalised_origins=unpenalised.origins,
        sparse_gram=gram,
        origin=origin,
        n_threads=problem.design.n_threads,
    )
