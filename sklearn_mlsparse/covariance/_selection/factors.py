"""Hidden factors: the covariance is ``inv(A) + F F'``, and ``A`` and ``F`` are fitted in turn."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ..._estimators.parameters import check_number
from ..._reporting.messages import collected_warnings, warn
from .._problem.options import Options, check_options
from .._problem.problem import Problem
from .path_solver import PathSolver

# An error in the factors leaves false edges. So they are fitted in turn with the estimator until a
# round would gain under this deviance for each loading: a tenth of its standard error.
_SETTLED, _MOST_ROUNDS = 0.01, 10
_ROUGH_ROUNDS = 3  # Before those. They cost little, and save two or three of the others.
_PAIRS_PER_VARIABLE = 2  # That may be edges in a rough fit.
_MOST_FACTORS = 15  # That "auto" considers.
_GAP = 1.5  # The least ratio of a factor's eigenvalue to the next one, for "auto" to consider it.


class FactorFit(NamedTuple):
    estimator: Any
    """Fitted to ``shrunk``."""

    components: np.ndarray
    """``F'``."""

    shrunk: np.ndarray
    """Samples whose covariance is ``S - F F'``."""


def fit_factors(
    estimator: Any, X: np.ndarray, n_factors: Any, rank: int, n_samples: float
) -> FactorFit:
    """For centred samples of this ``rank``, which are worth ``n_samples``.

    ``"auto"`` tries 0 factors, and each number that leaves a gap in the correlations' eigenvalues.
    A hub or a tight cluster leaves one too, so EBIC decides. A tree's edges cost only as much
    as loadings do, since a star is a factor that is observed.
    """
    room = max(min(rank - 2, X.shape[1] - 1), 0)
    if not (isinstance(n_factors, str) and n_factors == "auto"):
        check_number("n_factors", n_factors, 0, integer=True)
        if n_factors > room:
            raise ValueError(
                f"n_factors={n_factors}, but {X.shape[1]} features with {rank} degrees of freedom "
                f"have room for at most {room}. Use fewer factors."
            )
        return _alternate(estimator, X, int(n_factors), n_samples)
    values = np.ones(1)
    if most := min(_MOST_FACTORS, room // 2):
        values = _leading(X, sp.diags_array(1 / X.var(axis=0)), most + 1)[0][::-1]
    counts = [0, *(1 + np.flatnonzero(values[:-1] > _GAP * values[1:])).tolist()]
    if len(counts) == 1:
        return _alternate(estimator, X, 0, n_samples)

    def criterion(count: int) -> tuple[float, FactorFit, dict[type[Warning], str]]:
        with collected_warnings() as messages:
            fit = _alternate(estimator, X, count, n_samples)
        size = X.shape[1]
        edges = (fit.estimator.sparse_precision_.nnz - size) / 2
        cost = np.log(n_samples) * (edges + count * size)
        cost += 2 * np.log(size) * max(edges - size, 0)
        return n_samples * _misfit(fit.estimator, fit.components, X) + cost, fit, messages

    _, best, messages = min(map(criterion, counts), key=lambda tried: tried[0])
    _pass_on(messages)
    return best


def _alternate(estimator: Any, X: np.ndarray, count: int, n_samples: float) -> FactorFit:
    estimator = clone(estimator)
    if hasattr(estimator, "n_samples"):
        estimator.n_samples = max(n_samples - count, 2)
    if not count:
        return FactorFit(estimator.fit(X), np.empty((0, X.shape[1])), X)
    variances = X.var(axis=0)
    scores = _leading(X, sp.diags_array(1 / variances), count)[1]
    left = variances - np.square(scores.T @ X).sum(axis=0) / len(X)
    precision = sp.diags_array(1 / np.maximum(left, 1e-3 * variances))
    options = replace(check_options(estimator), verbose=0)
    for _ in range(_ROUGH_ROUNDS):
        precision = _rough_precision(_shrink(X, precision, count)[1], options)
    following = _shrink(X, precision, count)
    for _ in range(_MOST_ROUNDS):
        with collected_warnings() as messages:
            fit = FactorFit(estimator.fit(following[1]), *following)
        following = _shrink(X, estimator.sparse_precision_, count)
        gain = _misfit(estimator, fit.components, X) - _misfit(estimator, following[0], X)
        if n_samples * gain < _SETTLED * fit.components.size:
            break
    else:
        messages[ConvergenceWarning] = (
            f"The {count} factors had not settled after {_MOST_ROUNDS} rounds, so some edges may "
            "be false. The data may hold fewer factors: lower n_factors."
        )
    _pass_on(messages)
    return fit


def _misfit(estimator: Any, components: np.ndarray, X: np.ndarray) -> float:
    return whole_distances(estimator, components, X).mean() - woodbury(estimator, components)[1]


def _pass_on(messages: dict[type[Warning], str]) -> None:
    """The warnings of the fit that is kept."""
    for category, message in messages.items():
        warn(message, category)


def _rough_precision(X: np.ndarray, options: Options) -> sp.csr_array:
    """One quick fit, at half the universal penalty or sparser. The factors need no better."""
    problem = Problem.of_samples(X, options.budget)
    path_solver = PathSolver(problem, options, np.inf)
    alpha = path_solver.screen.alpha_for(_PAIRS_PER_VARIABLE * problem.size)
    alpha = max(alpha, np.sqrt(np.log(problem.size) / len(X)) / 2)
    return path_solver.solve(alpha).unscaled(problem.units).precision.to_csr()


def _shrink(X: np.ndarray, precision: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The best ``F'`` for this precision, and samples whose covariance is ``S - F F'``.

    The data is shrunk along the factors. Removing them outright would make ``S`` singular.
    """
    values, scores = _leading(X, precision, count)
    values, scores = np.maximum(values[::-1], 1), scores[:, ::-1]
    loadings = scores.T @ X
    shrunk = X - (scores * (1 - values**-0.5)) @ loadings
    signs = np.where(loadings @ np.sqrt(precision.diagonal()) < 0, -1, 1)
    return loadings * (signs * np.sqrt((1 - 1 / values) / len(X)))[:, None], shrunk


def _leading(X: np.ndarray, precision: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of ``S A``, rising, and their eigenvectors of ``X A X'``."""
    n_rows = len(X)
    product = LinearOperator(
        (n_rows, n_rows), lambda scores: X @ (precision @ (X.T @ scores)) / n_rows, dtype=np.float64
    )
    return eigsh(product, count, which="LA", v0=np.random.default_rng(0).standard_normal(n_rows))


def woodbury(estimator: Any, components: np.ndarray) -> tuple[np.ndarray, float]:
    """``V``, with which the whole precision is ``A - V' V``, and the log-determinant of that."""
    weighted = components @ estimator.sparse_precision_
    root = np.linalg.cholesky(np.eye(len(components)) + weighted @ components.T)
    return np.linalg.solve(root, weighted), estimator._logdet - 2 * np.log(root.diagonal()).sum()


def whole_distances(estimator: Any, components: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The squared Mahalanobis distances of centred samples."""
    own = np.einsum("ij,ij->i", X @ estimator.sparse_precision_, X)
    return own - np.square(X @ woodbury(estimator, components)[0].T).sum(axis=1)
