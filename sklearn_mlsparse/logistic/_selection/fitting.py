"""Fitting some rows at one penalty, or along many. This is the only caller of the solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._reporting.progress import Progress
from ..._runtime.threads import thread_count
from .._compiled.run import step_ratios
from .._design.matrix import Design
from .._inputs.formulation import Formulation, solving
from .._inputs.training_data import TrainingData
from .._problem.iterate import Problem
from .._solve.runs import RunSolver
from .._solve.solution import Solution
from .._solve.stopping import references
from .models import to_dense, with_coef


def fit_one(
    data: TrainingData,
    C: float,
    l1_ratio: float,
    *,
    start: np.ndarray | None = None,
    progress: Progress | None = None,
    callbacks: Callbacks | None = None,
    attributes: Callable[[np.ndarray], dict[str, Any]] | None = None,
) -> tuple[Solution, dict[str, Any]]:
    """Fit all the rows, on every core, from the model ``start`` if it beats the empty one.

    ``attributes`` turns coefficients into those of an estimator, for the ``callbacks``.
    Returns the model, and the estimator's attributes that describe the fit.
    """
    with solving(data):
        formulation = Formulation(data, Design(data.X, thread_count()), l1_ratio)
        if formulation.problem is None:
            (model,), history = fit_path(formulation, np.array([C])), History()
            history.record(level=0, n_free=0, n_nonzero=0, objective=0, optimality=0)
        else:
            formulation.check_tiny_columns(C)
            solver = formulation.solver()
            if callbacks is not None and attributes is not None:
                callbacks.attributes = lambda: attributes(
                    formulation.for_all_classes(solver.iterate.coef)
                )
            guess = None if start is None else formulation.for_solver(start)
            solver.solve(data.strength(C), progress or Progress(), guess, callbacks)
            model, history = _for_user(formulation, solver.solution(), C), solver.history
        used, columns = model.features, history.columns()
        columns["objective"] /= data.strength(C) or 1 / data.weight_unit
        deviations = used, formulation.deviations_of(used)
    return model, {
        "optimality_": float(model.optimality),
        "error_bound_": float(model.error_bound),
        "history_": columns,
        "_deviations": deviations,
    }


def fit_path(
    formulation: Formulation,
    Cs: np.ndarray,
    *,
    start: Solution | None = None,
    max_features: int | None = None,
    progress: Progress | None = None,
) -> list[Solution]:
    """Fit each of the increasing ``Cs``, from the model ``start`` if there is one.

    Penalties are solved in runs where the compiled loop can, and one at a time where it cannot.
    The path ends before the first model that uses more than ``max_features`` features. Call it
    inside :func:`solving`.
    """
    data, problem, strengths = formulation.data, formulation.problem, formulation.data.strength(Cs)
    if problem is None:
        shape = 1, data.X.shape[1] + 1
        empty = Solution(np.zeros(0, np.int64), np.zeros(0), shape, "converged", 0.0, 1, 0.0)
        return [_for_user(formulation, empty, 1.0)] * len(Cs)
    first = None if start is None else formulation.for_solver(to_dense(start))
    solver, runs = formulation.solver(), None
    solver.iterate.strength = strengths[0]
    if formulation.groups is None and RunSolver.suits(problem, data.options):
        if first is not None:
            solver.iterate.jump(*first)
        runs, scales = RunSolver(problem, data.options), references(problem, strengths)
        runs.go_on_from(solver.iterate)

    models, ready = list[Solution](), list[Solution]()
    for at, C in enumerate(Cs.tolist()):
        if not ready and runs is not None and strengths[at] > 0 and scales[at] > 0:
            ready = runs.solve(strengths[at:], scales[at:], max_features is not None)
        if not ready:
            guess = _extrapolate(problem, models, strengths[: at + 1]) if models else first
            solver.solve(strengths[at], Progress(), guess)
            ready = [solver.solution()]
            if runs is not None:
                runs.go_on_from(solver.iterate)
        model = ready.pop(0)
        if max_features is not None and len(model.features) > max_features:
            break
        models.append(model)
        if progress is not None:
            line = f"{len(model.features)} features, optimality {model.optimality:.2e}"
            progress.advance(1, f"C={C:.4g}: {line}")
    return [_for_user(formulation, model, C) for model, C in zip(models, Cs, strict=False)]


def _extrapolate(
    problem: Problem, models: list[Solution], strengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A guess at the last of ``strengths``: on the line through the last two ``models``, in the
    logarithm of the strength. Coefficients that would cross zero are held there."""
    labels, values = models[-1].labels, models[-1].values
    if len(models) > 1:
        ahead = values + step_ratios(strengths[-3:])[0] * (values - models[-2].at(labels))
        values = problem.penalty_on(labels).clip_to_face(ahead, values)
    return labels, values


def fit_up_to(
    formulation: Formulation, Cs: np.ndarray, max_features: int
) -> tuple[np.ndarray, list[Solution]]:
    """The values of ``C`` and the models of a path, until it outgrows ``max_features``.

    The step in which it does so is cut into eight.
    """
    models = fit_path(formulation, Cs, max_features=max_features)
    if 0 < (count := len(models)) < np.isfinite(Cs).sum():
        fine = np.geomspace(Cs[count - 1], Cs[count], 9)[1:-1]
        models += fit_path(formulation, fine, start=models[-1], max_features=max_features)
        Cs = np.append(Cs[:count], fine)
    return Cs[: len(models)], models


def _for_user(formulation: Formulation, model: Solution, C: float) -> Solution:
    """The solver's model with an output for every class, and its bound in the user's weights."""
    if formulation.lacks_classes:
        model = with_coef(model, formulation.for_all_classes(to_dense(model)))
    if np.inf == C:  # Without a penalty, the objective is the weighted loss.
        model = model._replace(error_bound=model.error_bound * formulation.data.weight_unit)
    return model
