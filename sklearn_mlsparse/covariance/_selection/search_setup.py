"""What the path and the searches share: their checks, and their warnings about the grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._estimators.selection import check_grid, warn_at_grid_end
from ..._reporting.messages import warn
from .._linalg.precision import Precision
from .._problem.diagnosis import indefiniteness
from .._problem.options import check_options
from .._problem.problem import Problem
from .._problem.training_data import TrainingData
from .grid import SPAN, Grid
from .path_solver import PathSolver, check_max_edges


def start_path(
    estimator: Any, X: Any, alphas: Any, max_edges: Any, sample_weight: Any
) -> tuple[TrainingData, PathSolver]:
    """Check the data and the parameters. Single fits show their progress from ``verbose=2``."""
    options = check_options(estimator)
    options = replace(options, verbose=max(options.verbose - 1, 0))
    check_grid("alphas", alphas)
    data = TrainingData(estimator, X, options, sample_weight)
    limit = check_max_edges(max_edges, data.X.shape[1])
    return data, PathSolver(data.problem(), options, limit)


def warn_about_grid(
    grid: Grid,
    alphas: np.ndarray,
    best: int,
    improving: bool,
    obstacle: str | None,
    model: Precision,
) -> None:
    """Say if a better penalty may lie beyond the ``alphas`` that were scored, or some were not."""
    last = best == len(alphas) - 1 or (improving and obstacle)
    if obstacle and (last or not grid.automatic):
        verdict = ", which is the best, so a smaller one may be better" if last else ""
        warn(
            f"The search stopped at its smallest alpha, {alphas[-1]:.4g}{verdict}: {obstacle}",
        )
    elif last and alphas[0] > alphas[-1] > 0 and (improving or not grid.automatic):
        warn(
            f"The best alpha, {alphas[-1]:.4g}, is the smallest of the grid, so a smaller one may "
            f"be better. {below_the_grid(grid.path_solver.problem)}"
        )
    if best == 0 and alphas[0] > alphas[-1] and not grid.automatic:
        penalty_weights = grid.path_solver.problem.penalty_weights
        penalised = (
            model.values
            if penalty_weights is None
            else penalty_weights.at(model.rows, model.columns)
        )
        if penalised.any():
            warn_at_grid_end("alpha", alphas[0], "largest")


def below_the_grid(problem: Problem) -> str:
    """The remedy where a search has run off the small end of its grid."""
    if indefinite := indefiniteness(problem):
        return f"That is because {indefinite}"
    if (ratio := problem.variances.max() / (np.median(problem.variances) or np.inf)) > 1 / SPAN:
        return (
            f"The largest variance is {ratio:.2g} times the median, and one alpha cannot suit "
            "both. Set standardize=True."
        )
    return "Add smaller values to alphas."


def no_room(n_edges: int, path_solver: PathSolver) -> str:
    """The obstacle where a grid is not extended because its last model is nearly too large."""
    return (
        f"that model has {n_edges} edges, near max_edges={path_solver.max_edges}. Raise "
        "max_edges to go further."
    )
