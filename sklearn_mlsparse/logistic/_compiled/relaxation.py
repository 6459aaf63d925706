"""The compiled loop as a relaxation, for levels where Python would cost more than arithmetic."""

import numpy as np

from .._problem.iterate import Iterate, Restriction
from .run import can_compile, is_affordable, solve_run


class CompiledRelaxation:
    """Solves a level outright. After one failure it leaves the rest of the solve to others."""

    def __init__(self, iterate: Iterate, tol: float, max_steps: int) -> None:
        self._iterate, self._tol, self._max_steps = iterate, tol, max_steps
        self._failed, self.succeeded = False, False  # The second tells of the last level.

    def suits(self, problem: Restriction) -> bool:
        """Whether it can serve this level."""
        whole, labels = self._iterate.problem, problem.variable_set.labels
        n_unpenalised = len(whole.unpenalised_columns.features) * whole.loss.n_outputs
        n_intercepts = whole.free_intercept * whole.loss.n_outputs
        if self._failed or not self._iterate.strength or len(labels) <= n_intercepts:
            return False
        holds_them = np.count_nonzero(problem.penalty.unpenalised()) == n_unpenalised
        return holds_them and can_compile(whole) and is_affordable(whole, labels, 1)

    def relax(self, problem: Restriction, reference: float) -> float | None:
        """Iterate until the level meets the tolerance, given the ``reference`` of the measure.

        Returns the decrease, or None if it failed, and then leaves the iterate as it was.
        """
        iterate, whole, variables = self._iterate, self._iterate.problem, problem.variable_set
        coef, before = problem.coef.copy(), iterate.objective()
        run = solve_run(
            whole,
            variables,
            coef,
            strengths=np.array([iterate.strength]),
            references=np.array([reference]),
            tol=self._tol,
            max_steps=self._max_steps,
        )
        if not len(run.coefs):
            self._failed, self.succeeded = True, False
            return None
        self.succeeded = True
        iterate.move(variables.labels, coef, whole.point_at(variables.scores(coef)))
        return before - iterate.objective()
