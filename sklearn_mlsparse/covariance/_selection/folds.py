"""One fold's part in cross-validation: fit its training samples, and score the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.precision import Precision
from .._problem.options import Options
from .._problem.training_data import TrainingData
from .held_out import HeldOut
from .path_solver import PathSolver
from .tally import Tally


@dataclass(frozen=True)
class Study:
    """What every fold needs."""

    data: TrainingData
    options: Options
    max_edges: float


class Outcome(NamedTuple):
    """A score and a model for each penalty, as far as the fold got."""

    scores: list[float]
    precisions: list[Precision]
    obstacle: str | None
    tally: Tally
    unpenalised: float
    """The score of the inverse of ``S``, or NaN."""


def score_fold(
    study: Study,
    train: np.ndarray,
    test: np.ndarray,
    alphas: np.ndarray,
    known: dict[float, Precision],
) -> Outcome:
    """Fit the falling ``alphas``, from the ``known`` solutions: none, in the first round."""
    problem, first_round = study.data.problem(train), not known
    path_solver = PathSolver(problem, study.options, study.max_edges, known)
    held_out = HeldOut(study.data, test, problem)
    scores, precisions = [], []
    for solution in path_solver.follow(alphas, spare_first=first_round):
        scores.append(held_out.score(solution))
        precisions.append(solution.precision)
    unpenalised = held_out.unpenalised_score() if first_round else np.nan
    return Outcome(scores, precisions, path_solver.obstacle, path_solver.tally, unpenalised)
