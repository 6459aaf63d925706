"""The package's own objects, set up for the tests of the graphical lasso's kernels."""

from dataclasses import replace

import numpy as np
from covariance_reference import covariance, make_weights

from sklearn_mlsparse.covariance._problem.options import Options
from sklearn_mlsparse.covariance._problem.penalty_weights import check_weights
from sklearn_mlsparse.covariance._problem.problem import Problem
from sklearn_mlsparse.covariance._problem.samples import Samples
from sklearn_mlsparse.covariance._problem.sources import MatrixSource
from sklearn_mlsparse.covariance._screening.screen import screen
from sklearn_mlsparse.covariance._solve.split import Piece


def problem_of(X, keep=False, precomputed=False):
    """A problem that reads ``X`` itself, or with ``keep`` a stored ``S``."""
    if precomputed:
        return Problem(*MatrixSource.read(X, None), None, False)
    samples = Samples(X, None, allow_nan=False, budget=1e9 if keep else 0)
    return Problem(*samples.covariance(None), None, False)


def component_of(X, alpha, weighted=False, precomputed=False):
    """All variables as one component with a penalised diagonal, its ``S``, and its penalties."""
    size = X.shape[1]
    weights = make_weights(size) if weighted else np.ones((size, size))
    problem = replace(
        problem_of(X, keep=True, precomputed=precomputed),
        penalty_weights=check_weights(weights, size) if weighted else None,
        penalize_diagonal=True,
    )
    S = (X if precomputed else covariance(X)) + alpha * np.diag(weights.diagonal())
    scales, edges = np.sqrt(S.diagonal()), screen(problem, alpha, Options())
    piece = Piece(np.arange(size), np.array([size]), scales, alpha, edges, None)
    np.fill_diagonal(weights, 0)
    return piece.component(problem), *np.array([S, alpha * weights]) / np.outer(scales, scales)
