"""One fold's part in cross-validation: fit its training samples, and score the rest."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from .._linalg.precision import Precision
from .._problem.component import SINGULAR
from .._problem.likelihood import log_likelihood, squared_distances
from .._problem.options import Options
from .._problem.problem import FEW_VARIABLES, Problem
from .._problem.sources import submatrix
from .._problem.training_data import TrainingData
from .path_solver import PathSolver, Tally
from .search_setup import rank_bound


@dataclass(frozen=True)
class Study:
    """What every fold needs."""

    data: TrainingData
    variances: np.ndarray
    """Of all the samples."""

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
    """Walk down ``alphas``, from the solutions that are ``known``: none, in the first round."""
    data, first_round = study.data, not known
    problem = data.problem(train)
    # A feature that is constant in these samples alone stays unconnected, with its overall
    # variance. That adds the same amount to the score of every penalty.
    constant = (problem.variances == 0) & (problem.diagonal_penalty(1.0) == 0)
    problem = replace(problem, variances=np.where(constant, study.variances, problem.variances))
    path_solver = PathSolver(problem, study.options, study.max_edges, rank_bound(data, len(train)))
    path_solver.known = dict(known)
    held_out = _HeldOut(data.X[test], problem, data.assume_centered, study.options.budget)
    scores, precisions = [], []
    for solution in path_solver.follow(alphas, spare_first=first_round):
        trace = held_out.trace(solution.precision)
        scores.append(log_likelihood(trace, solution.checks[-1].logdet, problem.size))
        precisions.append(solution.precision)
    plain = first_round and not path_solver.singular and problem.penalty_weights is None
    unpenalised = held_out.unpenalised_score() if plain else np.nan
    return Outcome(scores, precisions, path_solver.obstacle, path_solver.tally, unpenalised)


class _HeldOut:
    """Test samples, about their own mean as in scikit-learn; a lone one, about the model's."""

    def __init__(self, X: Any, problem: Problem, assume_centered: bool, budget: float) -> None:
        self.X, self.problem, self.centre = X, problem, problem.location
        n_samples, size = X.shape
        if n_samples > 1 and not assume_centered:
            self.centre = np.asarray(X.astype(np.float64, copy=False).mean(axis=0)).ravel()
        self.S: np.ndarray | None = None
        if size <= FEW_VARIABLES and 8 * size * (2 * n_samples + 4 * size) <= budget / 4:
            centred = (X.toarray() if sp.issparse(X) else X) - self.centre
            self.S = centred.T @ centred / n_samples

    def trace(self, precision: Precision) -> float:
        """``tr(S A)`` for their covariance ``S``."""
        if self.S is None:
            return float(squared_distances(self.X, self.centre, precision.to_csr()).mean())
        rows, columns, values, diagonal = precision
        return float(2 * self.S[rows, columns] @ values + self.S.diagonal() @ diagonal)

    def unpenalised_score(self) -> float:
        """What ``EmpiricalCovariance.score`` gives, or NaN if that is singular or large."""
        problem, everything = self.problem, np.arange(self.problem.size)
        if self.S is None:
            return np.nan
        try:
            factor = cho_factor(submatrix(problem.source, everything, everything))
        except LinAlgError:
            return np.nan
        pivots = factor[0].diagonal() ** 2
        if pivots.min() * SINGULAR <= 1:
            return np.nan
        shift, deviations = self.centre - problem.location, np.sqrt(problem.variances)
        S = (self.S + np.outer(shift, shift)) / deviations / deviations[:, None]
        logdet = -np.log(pivots).sum() - np.log(problem.variances).sum()
        return log_likelihood(np.trace(cho_solve(factor, S)), logdet, problem.size)
