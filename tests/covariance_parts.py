"""The package's own objects, set up for the tests of the graphical lasso's kernels."""

from dataclasses import replace

import numpy as np
from covariance_reference import covariance, make_weights

from sklearn_mlsparse.covariance._bcd.blocks import Block
from sklearn_mlsparse.covariance._bcd.iterate import PrimalIterate
from sklearn_mlsparse.covariance._linalg.precision import Precision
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
    piece = Piece(np.arange(size), np.array([0, size]), scales, alpha, edges, None)
    np.fill_diagonal(weights, 0)
    return piece.component(problem), *np.array([S, alpha * weights]) / np.outer(scales, scales)


def iterate_of(A, n_workers=2):
    return PrimalIterate(Precision.from_sparse(A), n_workers)


def solving_globally(iterate):
    """The iterate after one block's solves, from which it has chosen its solver."""
    iterate.solve_block(Block(0, 16), np.arange(16, dtype=np.int32), 1e-6, extend=False)
    return iterate


def make_factor_precision(n_factors=4, size=400):
    """Shuffled clusters, weakly joined. Each makes one eigenvalue small, as a factor does."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(size) % n_factors
    chance = np.where(labels == labels[:, None], 28 * n_factors / size, 0.5 / size)
    links = np.triu(rng.uniform(0.5, 1, (size, size)) * (rng.random((size, size)) < chance), 1)
    links += links.T
    return (np.diag(1.03 * links.sum(axis=1)) - links) / 20
