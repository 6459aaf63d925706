"""The state of the column relaxation: ``W``, and each variable's regression on the others."""

from typing import Any

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.elimination import invert_corner
from .._linalg.precision import Precision
from .._linalg.products import scale_both_sides
from .._linalg.rows import Rows
from .._problem.component import Component
from .columns import Sweeper
from .strips import Strips, aligned

LASSO_ACCURACY = 0.1
"""The factor by which a column's lasso cuts its violation. A looser lasso needs more sweeps."""

COUPLING = 0.15
"""Columns are relaxed side by side while their coefficients on each other sum to less than this.
More makes longer rounds for the threads to share, and from about 0.3 on it costs sweeps."""


class DualIterate:
    """``W`` stays within the penalty of ``S``, and a sweep raises its determinant.

    It holds no ``W`` to speak of until it is started.
    """

    def __init__(self, component: Component, dtype: Any, strips: Strips | None = None) -> None:
        self.component, self.size = component, component.size
        self.strips = strips or Strips(component, dtype, stored=True)
        self.W = aligned(self.size, self.size, dtype)
        self.coefs, self.variances = Rows(self.size), np.ones(self.size)
        """The regressions, and the variance that each leaves, which is ``1 / A_jj``."""

        self.accuracy = LASSO_ACCURACY

    def to_float64(self, stored: bool) -> None:
        """Go on in float64, with all of ``S`` ``stored`` or not."""
        del self.strips
        rounded, self.W = self.W, aligned(self.size, self.size, np.float64)
        self.W[:, : self.size] = rounded[:, : self.size]
        del rounded
        self.strips = Strips(self.component, np.float64, stored)

    def start_cold(self) -> None:
        """``W = D S D + I - D^2``, with each ``D_ii`` as small as feasibility allows."""
        pairs, squares = self.component.screened_pairs, np.zeros(self.size)
        kept = 1 - self.component.penalties(pairs.rows, pairs.columns) / (
            np.abs(pairs.values) + pairs.margin
        )
        np.maximum.at(squares, pairs.rows, kept)
        np.maximum.at(squares, pairs.columns, kept)
        D = np.sqrt(squares).astype(self.W.dtype)
        for strip in self.strips.between():
            scale_both_sides(strip.S, D[strip.rows], D, self.W[strip.rows], prompt_threads())
        np.fill_diagonal(self.W, 1)
        # The variances set the first lassos' tolerance, which must be under W's least eigenvalue.
        self.coefs, self.variances = Rows(self.size), np.minimum(100 * (1 - squares), 1)

    def start_at(self, start: Precision, inverse: np.ndarray) -> None:
        """Take over a precision and its ``inverse``, which is changed. It need not be feasible."""
        self.W = inverse if inverse.dtype == self.W.dtype else self.W
        scale = inverse.diagonal() ** -0.5
        scale_both_sides(inverse, scale, scale, inverse, prompt_threads())
        if self.W is not inverse:
            self.W[:, : self.size] = inverse[:, : self.size]
        np.fill_diagonal(self.W, 1)
        self.take_regressions(start)

    def take_regressions(self, start: Precision) -> None:
        """Start the lassos from those that a precision stands for."""
        self.coefs, self.variances = Rows(self.size), np.minimum(1 / start.diagonal, 1)
        for own, other in ((start.rows, start.columns), (start.columns, start.rows)):
            self.coefs.extend(own, other, -start.values / start.diagonal[own])

    def shrink_to_feasible(self) -> float:
        """Move ``W`` towards ``S`` until it is feasible. Returns the share of ``W - S`` left."""
        excess = 1.0
        for strip in self.strips.between():
            rows, penalties = self.W[strip.rows, : self.size], self.strips.all_penalties(strip)
            rows -= strip.S[:, : self.size]
            if strip.penalties is not None:
                rows[penalties == 0] = 0  # No share would make a free edge feasible.
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                excess = max(excess, np.fmax.reduce(np.abs(rows) / penalties, axis=None))
        for strip in self.strips.between():
            rows = self.W[strip.rows, : self.size]
            rows /= excess
            rows += strip.S[:, : self.size]
        return float(1 / excess)

    def sweep(self, omega: float, coupling: float = COUPLING, slack: float = 0) -> float:
        """Relax every column. Returns the typical change of one, or NaN if ``W`` is indefinite.

        ``coupling`` is as in ``Sweeper.relax``. ``slack`` is added to each penalty.
        """
        sweeper, squares = self._sweeper(), 0.0
        for strip in self.strips.between():
            penalties = strip.penalties
            if slack:
                penalties = np.zeros_like(strip.S)
                penalties[:, : self.size] = self.strips.all_penalties(strip) + slack
            squares += sweeper.relax(strip.top, strip.S, penalties, omega=omega, coupling=coupling)
            if np.isnan(squares):
                break
        return float(np.sqrt(squares / self.size))

    def sample_degree(self, count: int) -> float:
        """Relax the first ``count`` columns. Returns their mean count of edges."""
        _, S, penalties = next(self.strips.between(count))
        self._sweeper().relax(0, S, penalties, omega=1, coupling=COUPLING)
        return len(self.coefs.entries(0, count)[0]) / count

    def _sweeper(self) -> Sweeper:
        return Sweeper(
            W=self.W,
            roots=self.strips.roots,
            coefs=self.coefs,
            variances=self.variances,
            accuracy=self.accuracy,
            n_threads=prompt_threads(),
        )

    @property
    def n_nonzero(self) -> int:
        return self.size + self.coefs.count()

    def precision(self) -> Precision:
        """The matrix that the regressions stand for."""
        return symmetrised(*self.coefs.entries(), self.variances)


def log_determinant(W: np.ndarray, shift: float = 0) -> float:
    """Of the leading square, less ``shift`` on its diagonal. NaN unless positive definite."""
    copy = np.array(W[:, : len(W)], dtype=np.float64, order="C")
    copy.flat[:: len(W) + 1] -= shift
    return invert_corner(copy, 0, prompt_threads(), invert=False)


def symmetrised(
    rows: np.ndarray, columns: np.ndarray, coefs: np.ndarray, variances: np.ndarray
) -> Precision:
    """The matrix that the rows' regressions stand for, made symmetric by averaging."""
    return Precision.summed(rows, columns, coefs / variances[rows] / -2, 1 / variances)
