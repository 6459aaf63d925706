"""Components too small to be worth a Python call each: closed forms, and batches for a kernel."""

import numpy as np

from ..._runtime.threads import prompt_threads
from .._dual.batch import solve_batch
from .._dual.iterate import LASSO_ACCURACY
from .._linalg.precision import Precision
from .._problem.component import (
    OBJECTIVE_SHARE,
    SINGULAR,
    Check,
    Component,
    Solution,
    UnboundedError,
)
from .._problem.options import Options

SMALL = 64
"""The largest component that goes in a batch."""


def solve_pairs(group: Component) -> Solution:
    """Variables ``2k`` and ``2k + 1`` form a pair, whose ``W_12`` is ``S_12`` soft-thresholded."""
    rows = np.arange(0, group.size, 2, dtype=np.int32)
    S = group.source.entries(rows, rows + 1)
    W = np.sign(S) * np.maximum(np.abs(S) - group.penalties(rows, rows + 1), 0)
    determinants = (1 - W) * (1 + W)
    if not determinants.min() * SINGULAR > 1:
        raise UnboundedError
    rows, values = rows[W != 0], (-W / determinants)[W != 0]
    precision = Precision(rows, rows + 1, values, np.repeat(1 / determinants, 2))
    return Solution(precision, [Check(0, 0, group.size, -np.log(determinants).sum())], True, 1)


def solve_small(
    group: Component, sizes: np.ndarray, options: Options
) -> tuple[Solution, np.ndarray]:
    """Solve components of consecutive variables. Also lists those that it failed on.

    Those have zeros in the precision, and count for nothing in the check.
    """
    width = np.repeat(sizes, sizes)
    first = np.repeat(np.cumsum(sizes) - sizes, sizes)
    row_starts = np.cumsum(width) - width
    rows = np.repeat(np.arange(group.size, dtype=np.int32), width)
    columns = (np.arange(len(rows)) - (row_starts - first)[rows]).astype(np.int32)
    upper = np.flatnonzero(rows < columns)
    on_diagonal = rows == columns
    rows, columns = rows[upper], columns[upper]
    lower = row_starts[columns] + rows - first[rows]

    S, penalties = np.ones(len(on_diagonal)), np.zeros(len(on_diagonal))
    S[upper] = S[lower] = group.source.entries(rows, columns)
    penalties[upper] = penalties[lower] = group.penalties(rows, columns)
    rule = options.tol, OBJECTIVE_SHARE, LASSO_ACCURACY, SINGULAR, options.max_iter
    A, figures = solve_batch(sizes, S, penalties, group.deviations, *rule, prompt_threads())

    failed = figures[:, 4] == 0
    A[np.repeat(failed, sizes * sizes)] = 0
    figures[failed] = 0
    optimality, excess, linear, logdet, n_iter, converged = figures.T
    kept = A[upper] != 0
    precision = Precision(rows[kept], columns[kept], A[upper][kept], A[on_diagonal])
    check = Check(optimality.max(), excess.sum(), linear.sum(), logdet.sum())
    solution = Solution(precision, [check], bool(converged[~failed].all()), int(n_iter.max()))
    return solution, np.flatnonzero(failed)
