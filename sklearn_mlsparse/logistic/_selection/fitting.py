"""Fitting some rows at one penalty, or along many. This is the only caller of the solvers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._reporting.progress import Progress
from ..._runtime.threads import thread_count
from .._design.matrix import Design
from .._inputs.formulation import Formulation, solving
from .._inputs.training_data import TrainingData
from .models import Models, Outcomes
from .path_solver import follow_path


class Fit(NamedTuple):
    """The result at one penalty."""

    coef: np.ndarray  # By output and feature, with the intercepts last.
    outcome: Outcomes
    history: dict[str, np.ndarray]
    deviations: tuple[np.ndarray, np.ndarray]  # The features in use, and their deviations.


def fit_one(
    data: TrainingData,
    C: float,
    l1_ratio: float,
    *,
    start: np.ndarray | None = None,
    progress: Progress | None = None,
    callbacks: Callbacks | None = None,
    attributes: Callable[[np.ndarray], dict[str, Any]] | None = None,
) -> Fit:
    """Fit all the rows, on every core, from the model ``start`` if it beats the empty one.

    ``attributes`` turns coefficients into those of an estimator, for the ``callbacks``.
    """
    with solving(data):
        formulation = Formulation(data, Design(data.X, thread_count()), l1_ratio)
        if formulation.problem is None:
            models, history = fit_path(formulation, np.array([C])), History()
            history.record(level=0, n_free=0, n_nonzero=0, objective=0, optimality=0)
            unused = np.zeros(0, dtype=np.int64), np.zeros(0)
            return Fit(models.coef.toarray(), models.outcomes, history.columns(), unused)
        formulation.check_tiny_columns(C)
        solver, guess = formulation.solver(), None

        def coef() -> np.ndarray:
            if formulation.present.all():
                return solver.iterate.coef
            return formulation.for_all_classes(sp.csr_array(solver.iterate.coef)).toarray()

        if callbacks is not None and attributes is not None:
            callbacks.attributes = lambda: attributes(coef())
        if start is not None:
            start = formulation.for_solver(start)
            labels = np.flatnonzero((start != 0) & formulation.problem.penalty.included())
            guess = labels, start.ravel()[labels]
        solver.solve(data.strength(C), progress or Progress(), guess, callbacks)
        used = np.unique(solver.iterate.support % (data.X.shape[1] + 1))
        used = used[used < data.X.shape[1]]
        deviations = used, formulation.deviations_of(used)

    history_columns = solver.history.columns()
    history_columns["objective"] /= data.strength(C) or 1 / data.weight_unit
    return Fit(coef(), _outcomes([solver], data, [C]), history_columns, deviations)


def fit_path(
    formulation: Formulation,
    Cs: np.ndarray,
    *,
    start: sp.csr_array | None = None,
    max_features: int | None = None,
    progress: Progress | None = None,
) -> Models:
    """Fit each of the increasing ``Cs``, from the model ``start`` if there is one.

    The path ends before the first model that uses more than ``max_features`` features. Call it
    inside :func:`solving`.
    """
    data, problem, width = formulation.data, formulation.problem, formulation.data.X.shape[1] + 1
    if problem is None:
        coef = formulation.for_all_classes(sp.csr_array((len(Cs), width)))
        figures = (np.full(len(Cs), value) for value in ("converged", 0.0, 0.0, np.int32(1)))
        return Models(coef, data.n_outputs, Outcomes(*figures))

    start = None if start is None else formulation.for_solver(start)
    solutions = []
    path = follow_path(formulation, data.strength(Cs), start, max_features)
    for C, solution in zip(Cs, path, strict=False):
        if max_features is not None and solution.n_features > max_features:
            break
        solutions.append(solution)
        if progress is not None:
            line = f"{solution.n_features} features, optimality {solution.optimality:.2e}"
            progress.advance(1, f"C={C:.4g}: {line}")
    coef = _stacked(solutions, problem.loss.n_outputs, width)
    outcomes = _outcomes(solutions, data, Cs[: len(solutions)])
    return Models(formulation.for_all_classes(coef), data.n_outputs, outcomes)


def last_within(
    formulation: Formulation, Cs: np.ndarray, max_features: int
) -> tuple[float, sp.csr_array | None, Outcomes]:
    """The last ``C`` and model of a path before it outgrows ``max_features``, or 0 and None.

    The step in which it does so is cut into eight.
    """
    models = fit_path(formulation, Cs, max_features=max_features)
    if not models.count:
        return 0.0, None, models.outcomes
    if models.count < np.isfinite(Cs).sum():
        fine = np.geomspace(Cs[models.count - 1], Cs[models.count], 9)[1:-1]
        more = fit_path(formulation, fine, start=models.one(-1), max_features=max_features)
        Cs, models = np.append(Cs[: models.count], fine), Models.joined([models, more])
    return Cs[models.count - 1], models.one(-1), models.outcomes


def _stacked(solutions: Sequence[Any], n_outputs: int, width: int) -> sp.csr_array:
    """One matrix of all the models, each of which lists the flat positions of its entries."""
    shape = len(solutions) * n_outputs, width
    if not solutions:
        return sp.csr_array(shape)
    rows, columns = np.divmod(np.concatenate([each.labels for each in solutions]), width)
    rows += np.repeat(np.arange(0, shape[0], n_outputs), [len(each.labels) for each in solutions])
    index = np.int32 if max(width, len(rows)) < 2**31 else np.int64
    starts = rows.searchsorted(np.arange(shape[0] + 1)).astype(index)
    values = np.concatenate([each.values for each in solutions])
    return sp.csr_array((values, columns.astype(index), starts), shape=shape)


def _outcomes(results: Sequence[Any], data: TrainingData, Cs: Any) -> Outcomes:
    """Those of solvers or solutions. Without a penalty, the objective is the weighted loss."""
    units = np.where(np.isinf(Cs), data.weight_unit, 1)
    return Outcomes(
        np.array([each.status for each in results], dtype=str),
        np.array([each.optimality for each in results], dtype=np.float64),
        np.array([each.error_bound for each in results], dtype=np.float64) * units,
        np.array([each.n_iter for each in results], dtype=np.int32),
    )
