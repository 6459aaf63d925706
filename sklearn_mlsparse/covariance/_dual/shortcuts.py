"""The policy of ``solver="dense"``: which shortcuts it takes, and how it spends its memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._linalg.precision import Precision
from .._problem.budget import SPLIT_BYTES, dense_bytes
from .._problem.component import Component
from .._problem.options import Options
from .checking import inversion_noise
from .columns import better_omega
from .iterate import DualIterate
from .tuning import MOST_OMEGA

# Float32 halves the time and the memory. Sweeps use it for a tol of at least the first figure,
# while no penalty or residual variance is under the second: rounding would swamp it.
_FLOAT32_TOL, _FLOAT32_SCALE = 5e-5, 1e-3
# The check uses it too, if its noise is under this share of the residual that is allowed.
_CHECK_NOISE = 0.1

# Columns that are relaxed side by side do not see each other's changes. With fewer columns than
# this for each thread, that would cost more sweeps than the threads save.
_COLUMNS_PER_THREAD = 48
_MAX_WIDTH = 16  # Threads. A strip of S holds one chunk of columns for each.

# Tiled sweeps are the slow ones, and their order makes them stable up to about this.
_MOST_TILED_OMEGA = 1.65
_OMEGA_RETREAT = 0.2  # Taken off the over-relaxation at a stall. More would give up its gain.

# A plain sweep reads W once for each entry in a row of A. A tiled one costs about as much as this
# many such passes, and converges a little more slowly. It pays only if W has more than these bytes,
# and so comes from memory and not from the cache.
_TILED_PASSES, _TILED_BYTES = 16, 32e6
_LARGE_BYTES = 64e6  # A larger W is overwritten by its check, to spare the memory of a second.


def sweep_type(component: Component, options: Options) -> Any:
    """The float type in which the sweeps start."""
    pairs, tol = component.screened_pairs, options.tol
    if min(tol, 10 * tol * component.deviations.min() ** 2) < _FLOAT32_TOL:
        return np.float64
    if component.penalty_weights is None and component.roots.min() ** 2 >= _FLOAT32_SCALE:
        return np.float32
    least = component.penalties(pairs.rows, pairs.columns).min(initial=1)
    return np.float32 if least >= _FLOAT32_SCALE else np.float64


def may_tile(component: Component, options: Options) -> bool:
    """Whether ``W`` is large enough for tiled sweeps, if the support proves dense enough."""
    size, n_pairs = component.size, len(component.screened_pairs.rows)
    large = size * size * np.dtype(sweep_type(component, options)).itemsize > _TILED_BYTES
    return large and 2 * n_pairs > _TILED_PASSES * size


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


@dataclass
class Pace:
    """The shortcuts that sweeps take. They are given up one at a time when progress stalls."""

    omega: float = 1.0
    width: int = 1
    may_tile: bool = False
    may_raise: bool = False
    """Whether ``omega`` may rise."""

    changes: list[float] = field(default_factory=list)

    @classmethod
    def bold(cls, dual: DualIterate, omega: float, options: Options) -> "Pace":
        width = max(min(options.width, dual.size // _COLUMNS_PER_THREAD, _MAX_WIDTH), 1)
        return cls(omega, width, may_tile=may_tile(dual.component, options), may_raise=True)

    def tiles(self, dual: DualIterate) -> bool:
        """Whether the next sweep goes by tiles. The first is plain, to find the support."""
        pays = dual.coefs.count() > _TILED_PASSES * dual.size
        return pays and self.may_tile and bool(self.changes)

    def adapt(self, dual: DualIterate, change: float, memory: MemoryPlan) -> None:
        """Take note of a sweep's change."""
        self.changes.append(change)
        convertible = dual.W.dtype == np.float32 and memory.allows_float64()
        stalled = len(self.changes) > 3 and change >= self.changes[-3]
        rounding = change < np.finfo(np.float32).eps * np.sqrt(dual.size) * 4
        if convertible and (dual.variances.min() < _FLOAT32_SCALE or (stalled and rounding)):
            dual.to_float64(memory.stores(np.float64))
        elif not stalled:
            if self.may_raise and len(self.changes) > 2 and self.changes[-2] > 0:
                most = _MOST_TILED_OMEGA if self.tiles(dual) else MOST_OMEGA
                self.omega = min(better_omega(self.omega, change / self.changes[-2]), most)
            return
        elif self.omega > 1:
            self.omega, self.may_raise = max(self.omega - _OMEGA_RETREAT, 1.0), False
        elif self.may_tile:
            self.may_tile = False
        elif convertible:
            dual.to_float64(memory.stores(np.float64))
        else:
            self.width = 1
        del self.changes[:-1]
