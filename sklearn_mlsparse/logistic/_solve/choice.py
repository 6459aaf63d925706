"""Which relaxation serves a set of variables, and which method solves a Newton subproblem."""

import numpy as np

from .._cdn.relaxation import CoordinateRelaxation
from .._compiled.relaxation import CompiledRelaxation
from .._newton.minimiser import DescentMinimiser
from .._newton.policy import NewtonPolicy, pass_cost
from .._newton.relaxation import NewtonRelaxation
from .._newton.step import Accuracy, Minimiser
from .._pcd.costs import suits_products
from .._pcd.minimiser import ProductMinimiser
from .._problem.iterate import Iterate, Restriction
from .options import MARGIN, Options
from .stopping import allowed_share


class Relaxations:
    """The relaxations of one iterate, with all that they have learned about it."""

    def __init__(self, iterate: Iterate, options: Options, random: np.random.Generator) -> None:
        self._options = options
        design, n_outputs = iterate.problem.design, iterate.problem.loss.n_outputs
        self.may_use_products = options.mixed and suits_products(design, n_outputs)
        # A check that is tried before the measure is met spares a Newton step if it passes. On tall
        # sparse data that is a few products, and a proof from so far off takes tens of them.
        is_tall = self.may_use_products and n_outputs == 1
        self.checks_early = options.method != "cdn" and not is_tall
        self.policy = NewtonPolicy(design.sparse)
        self.descent = DescentMinimiser(iterate, self.policy, random)
        self._products = ProductMinimiser(iterate.problem, self.policy, random)
        self.newton = NewtonRelaxation(iterate, self.minimiser, self.policy)
        self._cdn = CoordinateRelaxation(iterate, random)
        self._burst = CoordinateRelaxation(iterate, random, n_rounds=4, n_revisits=3)
        gap_share = MARGIN * allowed_share(options.tol)
        self._compiled = CompiledRelaxation(iterate, gap_share, options.max_iter)

    def minimiser(self, problem: Restriction, accuracy: Accuracy) -> Minimiser:
        """The cheapest method for the Newton subproblem on these variables."""
        variables, policy = problem.variable_set, self.policy
        if not self.may_use_products:
            return self.descent
        # Products beat descent on the columns here, but descent on a small matrix may beat both.
        policy.expect_passes(self._products.cost(variables) / pass_cost(variables))
        plan = policy.gram_plan(variables, checking=accuracy.gap is not None)
        return self.descent if plan else self._products

    def relax(self, problem: Restriction, rough: bool = False) -> float:
        """One relaxation by the method that the options name. Returns the decrease."""
        if self._options.method == "cdn":
            return self._cdn.relax(problem)
        return self.newton.relax(problem, rough)

    def solves_levels(self) -> bool:
        """Whether levels are being solved outright, for less than a check's Newton step costs."""
        return self._compiled.succeeded

    def relax_tiny(self, problem: Restriction, rough: bool, violation_goal: float) -> float:
        """Relax a level where the Python around a Newton step costs more than its arithmetic.

        The compiled loop solves it outright. A burst of CDN does while the support is far from
        found, if that loop cannot serve or would spend its time on more variables than samples.
        """
        is_wide = len(problem.coef) > problem.variable_set.design.n_samples
        if not (rough and is_wide) and self._compiled.suits(problem):
            gain = self._compiled.relax(problem, violation_goal)
            if gain is not None:
                return gain
        return self._burst.relax(problem) if rough else self.relax(problem)
