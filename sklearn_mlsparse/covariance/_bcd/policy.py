"""The choices that BCD-IC leaves open: sizes, accuracies, and which way is the cheaper.

They change the time and the memory of a solve. What it converges to does not depend on them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.memory import format_bytes
from ..._runtime.threads import prompt_threads
from .._problem.budget import PAIR_BYTES
from .._problem.certificate import Tolerance
from .._problem.component import Check, Component
from .._problem.options import Options
from .solves.halo import BATCH_SIZE
from .solves.sides import padded

# Memory, in bytes.
_BLOCK_ENTRY_BYTES = 32  # For each entry of a block's columns: W, S and their temporaries.
_WORKER_VARIABLE_BYTES = 600  # For each variable, in each thread that solves.
_WORKER_PAIR_BYTES = 50  # For each screened pair, in each thread that solves.

# The relative residuals at which solves stop. Looser solves are sooner done, but their errors add
# to the optimality, and can hide a step that makes A indefinite.
_LOOSEST, _CAREFUL, _TIGHTEST = 1e-3, 1e-10, 1e-13
_SWEEP_ERROR = 0.1  # What the errors may add in a sweep, as a share of the optimality after it.
_CHECK_ERROR = 0.04  # What they may add in a check, as a share of tol.
_SOLVES_SHARE = 0.3  # What they may add to either norm in the bound, as a share of its limit.

ROUGH_ACCURACY = 0.1
"""The relative residual of solves that only shape a Newton direction. Tighter ones cost more
iterations, and looser ones more sweeps."""

LOGDET_ERROR = 1e-5
"""The error of the reported log-determinant, for each variable, as a share of ``tol``."""

# Relative costs.
_PRODUCTS_PER_DIRECTION = 20  # Hessian products that a block with many neighbours takes.
_THREADED_PRODUCT = 1e5  # Multiplications in a product from which threads repay their start.

# Solves go over all rows once a batch on halos costs more than a batch of those would.
_GLOBAL_PASSES = 4  # That cost, in passes over the whole matrix.
# Halos return when they would cover less than this share of the matrix. They take about three times
# the iterations, so this is where the two cost the same.
_HALO_REACH = 0.3
_REACH_MEMORY = 0.8  # The share of one block's reach that is still expected of the next block.

# On an ill-conditioned block PCD-CG is slow, and an active-set method on the dense Hessian, whose
# cost is cubic in the free entries, takes over.
EXACT_LASSO_SIZE = 1500  # The most free entries for which it does.
EXACT_LASSO_AFTER = 25  # The iterations that PCD-CG is given first.


class NewtonEffort(NamedTuple):
    """How well a block's lasso is solved. More effort costs products, and saves sweeps."""

    forcing: float
    """The factor by which the lasso's residual is cut."""

    max_iter: int


@dataclass(frozen=True)
class Policy:
    """The choices that depend on one component and on the user's options."""

    component: Component
    options: Options
    careful: bool = False
    """Solve tightly throughout, because looser solves have let ``A`` become indefinite."""

    @property
    def spare_bytes(self) -> float:
        """For each of the optional stores: a copy of the data, the workers, and ``W[N, N]``."""
        return self.options.budget / 4

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance.of(self.options)

    @property
    def allowed_error(self) -> float:
        """The most by which the objective may exceed its optimum."""
        return self.tolerance.error * self.component.size

    def block_size(self) -> int:
        """The user's, unless half of the memory would not hold such a block's whole columns."""
        affordable = self.options.budget / 2 // (_BLOCK_ENTRY_BYTES * self.component.size)
        return int(min(self.options.block_size, max(affordable, BATCH_SIZE)))

    def n_workers(self) -> int:
        """How many batches of solves may be under way at once."""
        needed = _WORKER_VARIABLE_BYTES * self.component.size
        needed += _WORKER_PAIR_BYTES * len(self.component.screened_pairs.rows)
        return int(np.clip(self.spare_bytes // needed, 1, self.options.width))

    def require_room(self, n_pairs: int, n_pairs_before: int) -> None:
        """Raise ``MemoryError`` if a growing free set has outgrown the budget."""
        budget = self.options.budget
        if PAIR_BYTES * n_pairs > budget and n_pairs > n_pairs_before:
            raise MemoryError(
                f"The free set has passed {n_pairs} pairs, which need more than the "
                f"{format_bytes(budget)} that max_memory allows. Use a larger alpha, or "
                "acceleration='multilevel', or raise max_memory."
            )

    def sweep_accuracy(self, diagonal: np.ndarray, optimality: float, goal: float) -> float:
        """For a sweep that starts at ``optimality``, and may cut it tenfold or to ``goal``."""
        return self._accuracy(diagonal, _SWEEP_ERROR * max(optimality / 10, goal))

    def check_accuracy(self, diagonal: np.ndarray, goal: float, is_global: bool) -> float:
        """For a first attempt. ``tighter_accuracy`` says whether it was enough.

        Where ``W`` does not decay, both its norm and the residuals' overlap grow with the size, and
        the bound needs an accuracy of about its inverse.
        """
        accuracy = self._accuracy(diagonal, _CHECK_ERROR * goal)
        return min(accuracy, 1 / len(diagonal)) if is_global else accuracy

    def tighter_accuracy(self, accuracy: float, solve_errors: tuple[float, float]) -> float | None:
        """If the solves' errors took up much of a check's bound, an accuracy that mends that."""
        frobenius, spectral = solve_errors
        excess = max(frobenius / np.sqrt(self.allowed_error), spectral) / _SOLVES_SHARE
        tighter = max(accuracy / min(2 * excess, 100), _TIGHTEST) if excess > 1 else accuracy
        return tighter if tighter < accuracy else None

    def resolution(self, diagonal: np.ndarray) -> float:
        """About the optimality that even the tightest solves can hide."""
        return _TIGHTEST * self._amplification(diagonal)

    def _amplification(self, diagonal: np.ndarray) -> float:
        """About what solves add to the optimality, for each unit of their residual.

        The ``diagonal`` of ``A`` stands in for its condition number, as ``W``'s is about 1.
        """
        return float(diagonal.mean() * np.mean(self.component.deviations**-2))

    def _accuracy(self, diagonal: np.ndarray, error: float) -> float:
        """The residual at which solves add about ``error`` to the optimality."""
        accuracy = min(error / self._amplification(diagonal), _LOOSEST / diagonal.max())
        return max(min(accuracy, _CAREFUL if self.careful else _LOOSEST), _TIGHTEST)


def newton_effort(n_blocks: int) -> NewtonEffort:
    """Other blocks will move too, so only a block that is alone repays a precise direction."""
    return NewtonEffort(0.02, 500) if n_blocks == 1 else NewtonEffort(0.1, 60)


def rough_inverse_pays(block_size: int, n_neighbours: int, spare_bytes: float) -> bool:
    """Whether one solve for each neighbour fits, and beats a block of solves for each product."""
    fits = _BLOCK_ENTRY_BYTES * (block_size + n_neighbours) ** 2 <= spare_bytes
    return fits and n_neighbours <= _PRODUCTS_PER_DIRECTION * padded(block_size)


def rough_float_type(diagonal: np.ndarray) -> Any:
    """float32, unless the Hessian's condition, about ``diagonal.max()**2``, is too much for it."""
    return np.float32 if diagonal.max() < 100 else np.float64


def product_threads(n_multiplications: int) -> int:
    return prompt_threads() if n_multiplications > _THREADED_PRODUCT else 1


class SolverChoice:
    """Chooses between halos and all rows, from the solves for the last blocks' columns."""

    def __init__(self) -> None:
        self._reach, self.is_global = 0.0, False

    def note(self, passes: float, reach: float) -> None:
        """A batch cost so many ``passes`` over the matrix, and mattered on this share of it."""
        # One local block does not bring halos back, since the next may cover everything again.
        self._reach = max(reach, _REACH_MEMORY * self._reach)
        self.is_global = self._reach > _HALO_REACH if self.is_global else passes > _GLOBAL_PASSES


class CheckTiming:
    """Predicts when a check would pass. One that fails wastes about half a sweep.

    A sweep sees each block just before updating it, so it measures the optimality that it started
    from. That figure, times the rate at which sweeps cut it, is the prediction.
    """

    def __init__(self, policy: Policy) -> None:
        self._tol, self._allowed_error = policy.tolerance.optimality, policy.allowed_error
        self.goal = self._tol
        """The optimality at which a check is expected to pass: ``tol``, or less for the bound."""

        self._optimality = 1.0
        self._rate = 0.15  # A guess, until a sweep has seen what a finest one left.
        self._levels: list[int] = []

    def note_sweep(self, level: int, optimality: float) -> None:
        if self._levels[-1:] == [0] and self._optimality > 0:
            self._rate = min(optimality / self._optimality, 1)
        self._optimality = optimality
        self._levels.append(level)

    def note_check(self, check: Check) -> None:
        """The bound goes with the square of the optimality, once it is finite at all."""
        if check.error_bound > self._allowed_error and check.optimality <= self._tol:
            share = np.sqrt(self._allowed_error / check.error_bound)
            self.goal = check.optimality * max(share, 0.1)

    def is_due_before(self, level: int) -> bool:
        """Whether the second cycle's coarse sweeps may have spared its finest one."""
        levels = self._levels
        return level == 0 and levels.count(0) == 1 and levels[-1] > 0 and self.may_pass()

    def may_pass(self) -> bool:
        return self._rate * self._optimality <= self.goal
