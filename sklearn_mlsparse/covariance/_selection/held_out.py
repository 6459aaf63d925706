"""Scoring a fold's models on its test samples."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from .._problem.component import SINGULAR, Solution
from .._problem.likelihood import log_likelihood, row_terms, trace
from .._problem.problem import FEW_VARIABLES, Problem
from .._problem.training_data import TrainingData


class HeldOut:
    """Test samples, about their own mean as in scikit-learn; a lone one, about the training mean.

    They are read as the training samples of ``problem`` were, with their weights and holes.
    """

    def __init__(
        self,
        data: TrainingData,
        rows: np.ndarray,
        problem: Problem,
        weights: np.ndarray | None = None,
    ) -> None:
        self.problem, self.samples = problem, data.samples(rows, weights)
        covariance = self.samples.covariance(data.centre if len(rows) > 1 else problem.location)
        if not self.samples.keep_matrix:  # Each score reads a pair of columns for every edge.
            everything, ones = np.arange(problem.size), np.ones(problem.size)
            source = covariance.source.subset(everything, ones, data.budget / 4)
            covariance = covariance._replace(source=source)
        self.covariance = covariance

    def score(self, solution: Solution) -> float:
        """The mean log-likelihood under a solution of the training problem."""
        model, samples = solution.unscaled(self.problem.units), self.samples
        logdet = model.checks[-1].logdet
        if samples.holes is None:
            return log_likelihood(
                trace(self.covariance, model.precision), logdet, self.problem.size
            )
        centre = self.covariance.location
        terms = row_terms(samples.X, samples.holes, centre, model.precision.to_csr())
        return samples.mean(terms.log_likelihoods(logdet))

    def unpenalised_score(self) -> float:
        """What ``EmpiricalCovariance.score`` gives, or NaN if that has no cheap closed form."""
        problem, test = self.problem, self.covariance
        if (
            problem.singular
            or problem.size > FEW_VARIABLES
            or not self.samples.keep_matrix
            or problem.penalty_weights
            or problem.incomplete
            or self.samples.holes
        ):
            return np.nan
        try:
            factor = cho_factor(problem.source.full())
        except LinAlgError:
            return np.nan
        pivots = factor[0].diagonal() ** 2
        if pivots.min() * SINGULAR <= 1:
            return np.nan
        deviations = np.sqrt(problem.variances) * (1 if problem.units is None else problem.units)
        ratios = np.sqrt(test.variances) / deviations
        shift = (test.location - problem.location) / deviations
        S = test.source.full() * np.outer(ratios, ratios) + np.outer(shift, shift)
        logdet = -np.log(pivots).sum() - 2 * np.log(deviations).sum()
        return log_likelihood(np.trace(cho_solve(factor, S)), logdet, problem.size)
