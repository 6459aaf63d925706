"""The policy of ``solver="dense"``: which shortcuts it takes, and how it spends its memory."""

from typing import Any

import numpy as np

from .._linalg.precision import Precision
from .._problem.budget import SPLIT_BYTES, dense_bytes
from .._problem.component import Component
from .._problem.options import Options
from .checking import inversion_noise
from .gradient import ENTRIES, GradientAscent, steps_per_sweep
from .iterate import COUPLING, DualIterate
from .pace import better_omega

LEAST_WARM_SHARE = 0.3
"""A warm ``W`` is shrunk towards ``S`` until it is feasible. If less than this share of the
difference is left, it is worse conditioned than a cold one."""

# Float32 halves the time and the memory. Sweeps use it for a tol of at least the first figure,
# while no penalty or residual variance is under the second: rounding would swamp it.
_FLOAT32_TOL, _FLOAT32_SCALE = 5e-5, 1e-3
# The check uses it too, if its noise is under this share of the residual that is allowed.
_CHECK_NOISE = 0.1

# Gradient steps take over once a sweep would cost as much as this many of them. They may then cost
# as much as a few sweeps. Before the first sweep, a few columns tell what that is.
_LEAST_STEPS, _GRADIENT_SWEEPS, _SAMPLED_COLUMNS = 8, 3, 3

# The first sweeps' over-relaxation, which then rises as far as their rate calls for. A higher start
# saves sweeps on a hard problem, and wastes some on an easy one.
_FIRST_OMEGA = 1.4
_LARGE_BYTES = 64e6  # A larger W is overwritten by its check, to spare the memory of a second.


def sweep_type(component: Component, options: Options) -> Any:
    """The float type in which the sweeps start."""
    pairs, tol = component.screened_pairs, options.tol
    if min(tol, 10 * tol * component.deviations.min() ** 2) < _FLOAT32_TOL:
        return np.float64
    if component.penalty_weights is None and component.roots.min() ** 2 >= _FLOAT32_SCALE:
        return np.float32
    penalties = component.penalties(pairs.rows, pairs.columns)
    return np.float64 if ((penalties > 0) & (penalties < _FLOAT32_SCALE)).any() else np.float32


def needed_bytes(component: Component, entry_bytes: int) -> int:
    """For a solve whose square matrices together take ``entry_bytes`` for each entry."""
    pairs = SPLIT_BYTES * len(component.screened_pairs.rows)
    return dense_bytes(component.size, entry_bytes) + pairs


def least_bytes(component: Component, options: Options) -> int:
    """The memory that ``solver="dense"`` cannot do without: ``W`` and little else."""
    return needed_bytes(component, np.dtype(sweep_type(component, options)).itemsize)


class MemoryPlan:
    """What fits in the budget beside ``W``. ``S`` comes first, or each sweep computes it."""

    def __init__(self, component: Component, options: Options) -> None:
        self._component, self._budget = component, options.budget
        self._n_stored = 1 if component.penalty_weights is None else 2  # With the penalties.

    def _fits(self, entry_bytes: int) -> bool:
        return needed_bytes(self._component, entry_bytes) <= self._budget

    def stores(self, dtype: Any) -> bool:
        """Whether to keep all of ``S``, beside a ``W`` of this type."""
        return self._fits((1 + self._n_stored) * np.dtype(dtype).itemsize)

    def allows_float64(self) -> bool:
        """Whether a float32 ``W`` can be converted."""
        return self._fits(4 + 8)

    def has_room(self, dual: DualIterate, entry_bytes: int) -> bool:
        """Whether more matrices fit, which together take ``entry_bytes`` for each entry."""
        held = (1 + self._n_stored * dual.strips.stored) * dual.W.itemsize
        return self._fits(held + entry_bytes)

    def check_type(self, dual: DualIterate, precision: Precision, max_residual: float) -> Any:
        """The type of a second matrix to invert ``precision`` in, or None to overwrite ``W``."""
        noise = inversion_noise(precision, np.float32) / self._component.deviations.min() ** 2
        dtype = dual.W.dtype if noise < _CHECK_NOISE * max_residual else np.float64
        large = dtype == dual.W.dtype and dual.W.nbytes > _LARGE_BYTES
        return dtype if self.has_room(dual, np.dtype(dtype).itemsize) and not large else None


class Shortcuts:
    """Those that iterations take, if ``bold``. They are given up in turn as progress stalls."""

    def __init__(self, dual: DualIterate, memory: MemoryPlan, bold: bool) -> None:
        self._dual, self._memory = dual, memory
        self._coupling = COUPLING if bold else 0
        self._omega = _FIRST_OMEGA if bold else 1.0
        self._most_omega = 2.0 if bold else 1.0
        self._changes: list[float] = []
        self._least, self._n_idle = np.inf, 0  # The least of them, and the sweeps since.
        self._is_cold = not dual.coefs.count()
        self.ascent: GradientAscent | None = None
        self._least_steps = _LEAST_STEPS if bold else np.inf
        most_edges = 2 * len(dual.component.screened_pairs.rows) / dual.size
        if steps_per_sweep(dual, most_edges) >= self._least_steps:
            self._consider_ascent(dual.sample_degree(_SAMPLED_COLUMNS))

    def _consider_ascent(self, n_edges: float) -> None:
        """Turn to gradient steps if they pay at so many edges, and again if sweeps grow dearer."""
        dual, steps = self._dual, steps_per_sweep(self._dual, n_edges)
        has_room = dual.strips.stored and self._memory.has_room(dual, ENTRIES * dual.W.itemsize)
        if has_room and steps >= self._least_steps:
            self.ascent = GradientAscent(dual, _GRADIENT_SWEEPS * steps)
            self._least_steps = 2 * steps

    def advance(self) -> float:
        """One iteration. Returns the typical change of a column, or NaN if ``W`` is indefinite."""
        if self.ascent:
            return self.ascent.advance()
        # A cold W is nearly singular if S is, and one step too far would make it indefinite.
        omega = 1.0 if self._is_cold and not self._changes else self._omega
        return self._dual.sweep(omega, self._coupling)

    def _adapt_omega(self, change: float) -> bool:
        """Raise it as the sweeps' rate calls for, or lower it for good if they have stalled."""
        self._changes.append(max(change, 1e-300))
        self._n_idle = 0 if change < self._least else self._n_idle + 1
        # The higher omega is, the longer the changes may grow before they fall.
        stalled = self._n_idle >= max(2, 1.5 / (2 - self._omega))
        if stalled or not self._n_idle:
            self._least, self._n_idle = change, 0
        if stalled:
            self._omega = self._most_omega = max(self._omega - 0.2, 1)
        elif len(self._changes) > 2:
            better = better_omega(self._omega, change / self._changes[-2])
            self._omega = min(better, self._most_omega)
        return stalled

    def adapt(self, change: float, bound_failed: bool) -> None:
        """Take note of an iteration's change, and of a check that failed on its bound alone."""
        dual, is_plain = self._dual, self._omega == 1
        if self.ascent:
            if self.ascent.is_spent or bound_failed:
                self.ascent.finish()
                self.ascent = None
            return
        stalled = self._adapt_omega(change)
        rounding = stalled and (is_plain or change < 4 * np.finfo(np.float32).eps * dual.size**0.5)
        needs_digits = bound_failed or rounding or dual.variances.min() < _FLOAT32_SCALE
        if needs_digits and dual.W.dtype == np.float32 and self._memory.allows_float64():
            dual.to_float64(self._memory.stores(np.float64))
        elif stalled and is_plain:
            self._coupling = 0
        self._consider_ascent(dual.coefs.count() / dual.size)
