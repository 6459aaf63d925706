"""The Newton subproblem: a quadratic model of the loss, plus the penalty."""

from typing import NamedTuple

import numpy as np

from ..._lasso.gram import gram_lasso
from .._design.costs import PYTHON_OVERHEAD, cholesky_cost
from .._problem.accuracy import DAMPING
from .._problem.iterate import Restriction
from .descent import Descent
from .hessian import GramHessian, Hessian
from .step import FORCING, STEP_PASSES, flat_damping

# Variables in the largest Cholesky factorisation. A larger one would keep Ctrl-C waiting.
LARGEST_FACE = 4500
# The share of a sweep's cost that is swept twice more, on the variables that gained most.
_REVISITED = 0.15


class Momentum(NamedTuple):
    """What Nesterov's acceleration carries from one round of descent to the next."""

    n_rounds: int = 0  # Since it was last reset.
    velocity: tuple[np.ndarray, ...] = ()  # The last round's change in ``Quadratic._state``.


class Quadratic:
    """The model ``g'd + d'Hd / 2 + penalty(w + d) - penalty(w)``, and a step ``d`` that lowers it.

    It works in the Hessian's centred variables, and ``solution`` leaves them.
    """

    def __init__(self, problem: Restriction, hessian: Hessian, seed: int) -> None:
        centring, self.hessian, self.start = hessian.centring, hessian, problem.coef
        problem = problem._replace(gradient=centring.gradient(problem.gradient))
        self.gradient, self.ridge, self.penalty = problem.as_lasso()
        self.ridge = self.ridge + hessian.damping
        if hessian.largest is not None:
            largest = hessian.largest - np.abs(centring.means)
            self.ridge += flat_damping(problem, hessian.diagonal, largest)
        self.diagonal = hessian.diagonal + self.ridge
        self.coef, self._gains = self.start.copy(), np.empty(len(self.start))
        self.image, self.coupled = np.zeros(len(hessian.point.scores[0])), np.zeros(1)
        self._movable, self._intercept_step = np.ones(len(self.start), dtype=bool), 0.0
        self.gain, intercepts = 0.0, centring.intercepts
        if isinstance(hessian, GramHessian):
            self.image = np.zeros(len(self.start))
            if len(intercepts) > 1:  # Only their differences matter, so one of them stays.
                self._movable[intercepts[hessian.diagonal[intercepts].argmax()]] = False
        elif len(intercepts):
            self._movable[-1], self._intercept_step = False, -self.gradient[-1] / hessian.total
            self.gain = -self.gradient[-1] * self._intercept_step / 2
        self._descent = Descent(
            lines=hessian.lines,
            which=hessian.which,
            curvature=hessian.curvature,
            is_matrix=isinstance(hessian, GramHessian),
            start=self.start,
            gradient=self.gradient,
            ridge=self.ridge,
            diagonal=self.diagonal,
            penalty=self.penalty,
            coupling=hessian.coupling,
            coef=self.coef,
            gains=self._gains,
            coupled=self.coupled,
            image=self.image,
            seed=seed,
        )
        self.passes = 0.0
        self._is_indefinite = False
        self.momentum = Momentum()

    def solution(self) -> np.ndarray:
        """The coefficients after the step."""
        coef = self.coef.copy()
        coef[-1] += self._intercept_step
        return self.hessian.centring.uncentred(coef, self.start)

    def minimise(self, forcing: float, negligible: float, max_rounds: int) -> bool:
        """Descend until what is left to gain seems under ``forcing`` of the gain, or negligible.

        Each round visits every variable once, and then works on some of them. The next starts
        beyond it, by Nesterov's acceleration. On a matrix, a Cholesky factorisation solves for the
        present signs whenever the rounds have cost as much. Returns False if they ran out first.
        """
        everyone, is_matrix = self._movable.nonzero()[0], isinstance(self.hessian, GramHessian)
        n_since = 0  # Rounds since the last factorisation.
        for n_rounds in range(max_rounds):
            before, gain_before = [array.copy() for array in self._state()], self.gain
            self._extrapolate()
            self.passes, n_since = self.passes + 1, n_since + 1
            # Descent may crawl, so expect its last gain to recur. A matrix is worth more rounds.
            expected = self._sweep(everyone) * n_since * (STEP_PASSES if is_matrix else 1)
            if self.gain < gain_before and self.momentum.n_rounds > 1:  # It has overshot.
                for array, saved in zip(self._state(), before, strict=True):
                    array[:] = saved
                self.gain, self.momentum = gain_before, Momentum()
                continue
            is_settled = not expected > (n_rounds > 0) * max(forcing * self.gain, negligible)
            n_used = int(np.count_nonzero(self.coef))
            is_due = n_since * (n_used**2 + PYTHON_OVERHEAD) > cholesky_cost(n_used)
            # Descent can settle while it crawls, so a matrix gets at least one factorisation.
            wants_solve = n_since > n_rounds and expected > negligible if is_settled else is_due
            if is_matrix and wants_solve and self.solve():
                n_since, self.momentum = 0, Momentum()
                continue
            if is_settled:
                return True
            self._revisit(everyone)
            velocity = tuple(now - then for now, then in zip(self._state(), before, strict=True))
            self.momentum = Momentum(self.momentum.n_rounds + 1, velocity)
        return False

    def needs_float64(self) -> bool:
        """Whether a float32 matrix would hold this step back: its damping would take more of the
        gain than a step may leave.

        That happens along nearly collinear columns, but not along exact copies, whose difference
        has no slope.
        """
        damped = DAMPING[4] * self.hessian.diagonal @ (self.coef - self.start) ** 2
        return self._is_indefinite or bool(damped > FORCING * self.gain)

    def _state(self) -> tuple[np.ndarray, ...]:
        """The arrays that descent updates. Each is linear in the step."""
        return self.coef, self.image, self.coupled

    def _extrapolate(self) -> None:
        """Repeat a growing share of the last round's step, which takes no pass over the columns.

        Coefficients that would cross zero or a bound stop there.
        """
        n_rounds, velocity = self.momentum
        if n_rounds < 2:
            return
        coef, value = self.coef.copy(), self._value()
        for array, change in zip(self._state(), velocity, strict=True):
            array += (n_rounds - 1) / (n_rounds + 2) * change
        self._descent.move_to(self.penalty.clip_to_face(self.coef, coef))
        self.gain += value - self._value()

    def _revisit(self, variables: np.ndarray) -> None:
        """Shrink to the variables that just gained the most for their cost, and sweep those.

        On text these are rare words that share their documents: slow to settle, and cheap.
        """
        gains, costs = self._gains[variables], self.hessian.costs[variables]
        ranked = np.argsort(-gains / costs)[: np.count_nonzero(gains > 0)]
        spent = costs[ranked].cumsum() / costs.sum()
        chosen = np.sort(variables[ranked[: np.searchsorted(spent, _REVISITED)]])
        self._sweep(chosen)
        self._sweep(chosen)
        self.passes += 2 * _REVISITED

    def _sweep(self, order: np.ndarray) -> float:
        gain = self._descent.sweep(order)
        self.gain += gain
        return gain

    def solve(self, tolerance: float = np.inf) -> bool:
        """Go to the minimiser with the present signs, by Cholesky, if that is affordable.

        Other variables join in while their violations are above the ``tolerance``.
        """
        assert isinstance(self.hessian, GramHessian)
        on_face = self.penalty.on_face(self.coef)
        face = np.flatnonzero(
            self._movable & (self.diagonal > 0) & (on_face | (tolerance < np.inf))
        )
        if len(face) > LARGEST_FACE:
            return False
        matrix = self.hessian.matrix.take(face, 0).take(face, 1).astype(np.float64, copy=False)
        np.fill_diagonal(matrix, self.diagonal[face])
        slope = (self.gradient + self.ridge * (self.coef - self.start) + self.image)[face]
        l1, _, lower, upper = self.penalty.select(face)
        solved = gram_lasso(matrix, -slope, l1, self.coef[face], tolerance, lower, upper)
        if solved is None:
            self._is_indefinite = True
            return False
        target = self.coef.copy()
        target[face], gain = solved
        self._descent.move_to(self.penalty.clip(target))
        self.gain += gain
        return True

    def _value(self) -> float:
        step, weights = self.coef - self.start, self.hessian.curvature
        other = step if isinstance(self.hessian, GramHessian) else self.image
        curvature = self.image @ (other if weights is None else weights * other)
        curvature -= self.coupled[0] ** 2
        rise = self.penalty.rise(self.start, self.coef)
        return float((self.gradient + self.ridge * step / 2) @ step + curvature / 2 + rise)
