"""Which relaxation serves a set of variables, and which method solves a Newton subproblem."""

from functools import partial

import numpy as np

from .._cdn.relaxation import CoordinateRelaxation
from .._compiled.relaxation import CompiledRelaxation
from .._design.variable_set import VariableSet
from .._newton.hessian import ColumnHessian
from .._newton.minimiser import DescentMinimiser
from .._newton.policy import NewtonPolicy, pass_cost
from .._newton.relaxation import NewtonRelaxation
from .._newton.step import Minimiser
from .._pcd.costs import step_cost, suits_products
from .._pcd.minimiser import ProductMinimiser
from .._problem.iterate import Iterate, Restriction
from .._problem.point import Point
from .options import Options


class Relaxations:
    """The relaxations of one iterate, with all that they have learned about it."""

    def __init__(self, iterate: Iterate, options: Options, random: np.random.Generator) -> None:
        self._iterate, self._options, self._random = iterate, options, random
        self.policy = NewtonPolicy(iterate.problem.design.sparse, iterate.problem.loss.n_outputs)
        self._cdn = CoordinateRelaxation(iterate, random)
        self._burst = CoordinateRelaxation(iterate, random, n_rounds=4, n_revisits=3)
        self._compiled = CompiledRelaxation(iterate, options.tol, options.max_iter)

    @property
    def newton(self) -> NewtonRelaxation:
        """It is not stored: that reference cycle would keep a finished fit's copies of ``X``."""
        return NewtonRelaxation(self._iterate, self.minimiser, self.policy, self._random)

    def minimiser(self, variables: VariableSet, point: Point, checking: bool) -> Minimiser:
        """The cheapest method for the Newton subproblem on these variables."""
        whole, policy, design = self._iterate.problem, self.policy, variables.design
        by_products = variables.n_outputs > 1 or (self._options.mixed and suits_products(design))
        if by_products:
            cost = step_cost(variables, policy.expected_products, policy.float64)
        else:
            cost = policy.expected_passes * pass_cost(variables)
        if matrix := self.newton.by_matrix(variables, point, cost, checking):
            return matrix
        if by_products:
            return ProductMinimiser(whole, variables, point, policy, self._random)
        thinning = policy.thinning if design.sparse and not policy.float64 else None
        form = partial(ColumnHessian, variables, centred=whole.free_intercept, thinning=thinning)
        return DescentMinimiser(form, point, policy, self._random)

    def relax(self, problem: Restriction, rough: bool = False) -> float:
        """One relaxation by the method that the options name. Returns the decrease."""
        if self._options.method == "cdn":
            return self._cdn.relax(problem)
        return self.newton.relax(problem, rough)

    def solves_levels(self) -> bool:
        """Whether levels are being solved outright, for less than a check's Newton step costs."""
        return self._compiled.succeeded

    def relax_tiny(self, problem: Restriction, rough: bool, reference: float) -> float:
        """Relax a level where the Python around a Newton step costs more than its arithmetic.

        The compiled loop solves it outright. A burst of CDN does while the support is far from
        found, if that loop cannot serve or would spend its time on more variables than samples.
        """
        is_wide = len(problem.coef) > problem.variable_set.design.n_samples
        if not (rough and is_wide) and self._compiled.suits(problem):
            gain = self._compiled.relax(problem, reference)
            if gain is not None:
                return gain
        return self._burst.relax(problem) if rough else self.relax(problem)
