"""How to solve: the checked parameters that do not change the problem."""

from dataclasses import dataclass, field
from typing import Any

from ..._estimators.callbacks import Callbacks
from ..._estimators.parameters import (
    check_n_jobs,
    check_number,
    check_option,
    check_verbose,
    seed_from,
)
from ..._runtime.threads import thread_count
from .budget import memory_budget

ACCELERATIONS = ("multilevel", "continuation", "divide_and_conquer", None)


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    acceleration: str | None = "multilevel"
    block_size: int = 256
    tol: float = 1e-4
    residual_slack: float = 1.0
    """The multiple of ``tol`` that the optimality may reach. The objective's bound stays."""

    max_iter: int = 1000
    budget: float = 1e9
    """Working memory, in bytes."""

    seed: int = 0
    verbose: int = 0
    n_jobs: int | None = None
    width: int = 1
    """Pieces of work done side by side. It affects rounding, so a worker takes it from the
    caller and not from its own count of threads."""

    callbacks: Callbacks = field(default_factory=Callbacks)


def check_options(estimator: Any, callbacks: Callbacks | None = None) -> Options:
    """Check those of an estimator's parameters that say how to solve."""
    solver, acceleration, n_jobs = estimator.solver, estimator.acceleration, estimator.n_jobs
    block_size, tol, max_iter = estimator.block_size, estimator.tol, estimator.max_iter
    check_option("solver", solver, ("auto", "bcd", "dense"))
    check_option("acceleration", acceleration, ACCELERATIONS)
    check_number("block_size", block_size, 1, integer=True)
    check_number("tol", tol, 0, above=True, infinite=True)
    check_number("max_iter", max_iter, 1, integer=True)
    if acceleration != "multilevel":
        if solver == "dense":
            raise ValueError(
                f"acceleration={acceleration!r} is a schedule for solver='bcd' and does not apply "
                "to solver='dense'. Use solver='bcd' or 'auto', or acceleration='multilevel'."
            )
        solver = "bcd"
    return Options(
        solver=solver,
        acceleration=acceleration,
        block_size=int(block_size),
        tol=min(float(tol), 1e30),
        max_iter=min(int(max_iter), 2**31 - 1),
        budget=memory_budget(estimator.max_memory, check_n_jobs(n_jobs)),
        seed=seed_from(estimator.random_state),
        verbose=check_verbose(estimator.verbose),
        n_jobs=check_n_jobs(n_jobs),
        width=thread_count(),
        callbacks=callbacks or Callbacks(),
    )
