"""Setting the compiled loop up for a problem, and deciding where it pays."""

from typing import NamedTuple

import numpy as np

from .._design.costs import ELEMENT, STEP_OVERHEAD, cholesky_cost, row_cost
from .._design.variable_set import VariableSet
from .._newton.policy import pairs_cost
from .._newton.quadratic import LARGEST_FACE
from .._problem.accuracy import MARGIN, ROUNDING
from .._problem.iterate import Problem
from .loop import NewtonLoop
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


def step_ratios(strengths: np.ndarray) -> np.ndarray:
    """From the third strength on, the step to each over the step before, in logarithms. It is 0
    where that step was too short to be a guide."""
    steps = np.diff(np.log(strengths))
    ratios = steps[1:] / steps[:-1]
    return np.where((ratios > 0) & (ratios < 5), ratios, 0)


def can_compile(problem: Problem) -> bool:
    """Whether the loop can take this problem's unpenalised variables to their exact optimum.

    They must have no bounds.
    """
    features, _, _, complete = problem.unpenalised_columns
    if not complete or problem.design.n_samples >= 2**31:
        return False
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
        return cost < 4 * n_penalties * STEP_OVERHEAD  # A penalty would take several steps.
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
    earlier_strength: float = np.nan,
) -> Run:
    """Solve at each strength in turn, for as long as the loop can. See ``NewtonLoop``.

    ``variables`` hold the unpenalised ones and the support, and some variable besides free
    intercepts. ``coef`` is the start, which is optimal at ``earlier_strength`` if that is given.
    It becomes the last iterate.
    """
    design, size, count = problem.design, len(variables), len(strengths)
    entries, n_scores = variables.entries(), problem.loss.n_outputs * design.n_samples
    read = variables.lines.cost(design.entries if variables.strided else entries)
    pass_cost = (read + ELEMENT * n_scores) / 2  # The columns are mostly in the cache.
    by_rows, by_pairs = design.n_samples * row_cost(size), np.inf
    if problem.loss.n_outputs == 1:
        by_rows = min(design.n_samples, _ROWS_PER_VARIABLE * size) * row_cost(size)
        by_rows += design.sparse * ELEMENT * entries  # Each column is searched for the rows.
        by_pairs = pairs_cost(variables)
    loop = NewtonLoop(
        data=WorkingSet(problem, variables, by_pairs < by_rows),
        penalty=problem.penalty.select(variables.features),
        coef=coef,
        tol=MARGIN * tol,
        max_steps=max_steps,
        hessian_cost=1 + min(by_rows, by_pairs) / (pass_cost + size**2),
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
    ratios = step_ratios(np.append([np.nan, earlier_strength], strengths))
    n_solved = loop.run(
        strengths=strengths, references=references, step_ratios=ratios, **run._asdict()
    )
    if problem.loss.n_outputs > 1:  # Only differences between the classes matter in these.
        is_free = np.isin(variables.features, problem.unpenalised_columns.features)
        places = np.flatnonzero(is_free).reshape(problem.loss.n_outputs, -1)
        for models in run.coefs[:n_solved], coef[None]:
            models[:, places] -= models[:, places].mean(axis=1, keepdims=True)
    return Run(*(array[:n_solved] for array in run))
