"""Projected gradient ascent on the dual, for graphs that have many of their edges.

A column with ``k`` edges costs a sweep about ``k**3`` operations. A gradient step costs one
inversion of ``W`` whatever the graph, and the fewer entries are off their bounds, the better the
steps converge. They are scaled by the Hessian's diagonal, with Barzilai and Borwein's lengths.
"""

import numpy as np

from ..._runtime.threads import prompt_threads
from .._linalg.inverse import invert_dense
from .._linalg.precision import Precision
from .._linalg.products import scale_both_sides
from .iterate import DualIterate

ENTRIES = 10
"""The matrices of the size of ``W`` that it takes."""

_STEPS = 4  # In one iteration.
_MEMORY = 8  # A step need only improve on the worst of so many before it.


def steps_per_sweep(dual: DualIterate, n_edges: float) -> float:
    """About how many steps cost as much as a sweep, if a variable has so many edges."""
    return n_edges**3 / dual.size**2 / 2


class GradientAscent:
    """Changes ``dual.W``, and leaves the regressions to :meth:`finish`."""

    def __init__(self, dual: DualIterate, max_steps: float) -> None:
        self._dual, self._steps_left = dual, max_steps
        self._W, S = dual.W[:, : dual.size].copy(), dual.strips.S[:, : dual.size]
        limits = np.vstack([dual.strips.all_penalties(strip) for strip in dual.strips.between()])
        np.fill_diagonal(limits, 0)
        self._lower, self._upper = S - limits, S + limits
        np.clip(self._W, self._lower, self._upper, out=self._W)  # An inverse may pass them.
        self._A, self._trial, self._inverse = (np.empty_like(self._W) for _ in range(3))
        logdet = _invert(self._W, self._A)
        self._logdets, self._length, self._changes = [logdet], 0.2, [np.inf, np.inf]

    @property
    def is_spent(self) -> bool:
        """Whether it has stopped gaining, or is out of steps and no longer halves the change."""
        *_, earlier, last, change = self._changes
        return not change < (earlier if self._steps_left > 0 else last / 2)

    def advance(self) -> float:
        """Take a few steps. Returns about what a sweep would: NaN if ``W`` is indefinite."""
        if np.isnan(self._logdets[0]):
            return np.nan
        for _ in range(_STEPS):
            self._step()
        self._steps_left -= _STEPS
        self._dual.W[:, : self._dual.size] = self._W
        W, A = self._W, self._A  # The support is where the gradient presses W against a bound.
        self._support = ((self._upper <= W) & (A > 0)) | ((self._lower >= W) & (A < 0))
        self.n_nonzero = int(np.count_nonzero(self._support))
        # Dropping E from A changes its inverse by W E W, whose norm this is for a random E.
        dropped = np.linalg.norm(A * ~self._support)
        self._changes.append(float(dropped * np.vdot(W, W) / len(W) ** 1.5))
        return self._changes[-1]

    def _step(self) -> None:
        W, A, trial, variances = self._W, self._A, self._trial, 1 / self._A.diagonal()
        least = min(self._logdets[-_MEMORY:]) - 8 * float(np.finfo(W.dtype).eps) * len(W)
        while True:
            scale_both_sides(A, self._length * variances, variances, trial, prompt_threads())
            trial += W
            np.minimum(np.maximum(trial, self._lower, out=trial), self._upper, out=trial)
            logdet = _invert(trial, self._inverse)
            if logdet >= least:
                break
            self._length /= 2
            if self._length < 1e-6:
                return
        W -= trial
        A -= self._inverse
        if (product := -float(np.vdot(W, A))) > 0:
            np.fill_diagonal(A, 0)
            length = product / float(variances @ np.square(A, out=A) @ variances)
            self._length = min(max(length, 1e-3), 1e3)
        self._W, self._trial, self._A, self._inverse = trial, W, self._inverse, A
        self._logdets.append(logdet)

    def precision(self) -> Precision:
        """The inverse of ``W``, on the support."""
        columns, rows = np.nonzero(np.tril(self._support, -1))
        values, diagonal = self._A[columns, rows].astype(float), self._A.diagonal().astype(float)
        return Precision(rows.astype(np.int32), columns.astype(np.int32), values, diagonal)

    def finish(self) -> None:
        """Let sweeps go on from here."""
        self._dual.take_regressions(self.precision())


def _invert(W: np.ndarray, out: np.ndarray) -> float:
    """Returns the log-determinant, which is NaN unless ``W`` is positive definite."""
    out[:] = W
    return invert_dense(out)
