"""The Newton subproblem: a quadratic model of the loss, plus the penalty."""

from typing import NamedTuple

import numpy as np

from .._problem.accuracy import DAMPING
from .._problem.iterate import Restriction
from .descent import Descent
from .gram import minimise_on_face
from .hessian import ColumnHessian, GramHessian, Hessian
from .step import FORCING, STEP_PASSES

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

    Where the Hessian measures columns from an ``origin``, the intercepts that it sees are
    ``b + origin @ w``. The gradient is moved to those variables, and the step is moved back.
    """

    def __init__(self, problem: Restriction, hessian: Hessian, seed: int) -> None:
        self.hessian, self.penalty, self.start = hessian, problem.penalty, problem.coef
        places, root, self.coupling = hessian.intercepts
        self.l1, l2 = self.penalty.l1, self.penalty.l2
        self.coef, self._gains = self.start.copy(), np.empty(len(self.start))
        self.gradient = problem.gradient + l2 * self.start
        self.ridge, self.diagonal = l2 + hessian.damping, hessian.diagonal.copy()
        self.coupled, self.gain = np.empty(0), 0.0
        self._movable = np.ones(len(self.start), dtype=bool)
        if len(places):
            if hessian.origin is not None:
                self.gradient -= hessian.origin * self.gradient[places][hessian.outputs]
            self.coupled = root.T @ self.gradient[places]
            self.gain = float(self.coupled @ self.coupled / 2)
            self.diagonal -= np.minimum((self.coupling**2).sum(axis=1), self.diagonal)
            self._movable[places] = False
        self.diagonal += self.ridge
        self.image = np.zeros(hessian.image_shape)
        self._descent = Descent(
            lines=hessian.lines,
            which=hessian.which,
            outputs=hessian.outputs,
            curvature=hessian.curvature,
            probability=hessian.probability,
            is_matrix=isinstance(hessian, GramHessian),
            start=self.start,
            gradient=self.gradient,
            ridge=self.ridge,
            diagonal=self.diagonal,
            penalty=self.penalty,
            coupling=self.coupling,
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
        """The coefficients after the step, with the best intercepts for them."""
        coef, hessian = self.coef.copy(), self.hessian
        places, root, _ = hessian.intercepts
        if len(places):
            if hessian.origin is not None:
                coef[places] -= np.bincount(hessian.outputs, hessian.origin * (coef - self.start))
            coef[places] -= root @ self.coupled
        return coef

    def minimise(self, forcing: float, negligible: float, max_rounds: int) -> bool:
        """Descend until what is left to gain seems under ``forcing`` of the gain, or negligible.

        Each round visits every variable once, and then works on some of them. Unless it ends with
        an exact solve, the next round starts beyond it, by Nesterov's acceleration. Returns False
        if the rounds ran out first.
        """
        everyone = self._movable.nonzero()[0]
        recurrence = 1.0
        for n_rounds in range(1, max_rounds + 1):
            before, gain_before = [array.copy() for array in self._state()], self.gain
            self._extrapolate()
            # Coordinate descent may crawl, so expect its last gain to recur.
            expected = self._sweep(everyone, 1) * recurrence
            self.passes += 1
            if self.gain < gain_before and self.momentum.n_rounds > 1:  # It has overshot.
                for array, saved in zip(self._state(), before, strict=True):
                    array[:] = saved
                self.gain, self.momentum = gain_before, Momentum()
                continue
            if not expected > (n_rounds > 1) * max(forcing * self.gain, negligible):
                return True
            if isinstance(self.hessian, GramHessian) and (
                self._clear(forcing) or self._solve_face(self.hessian)
            ):
                recurrence, self.momentum = 10, Momentum()
                continue
            recurrence = n_rounds + 1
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
        self._sweep(np.sort(variables[ranked[: np.searchsorted(spent, _REVISITED)]]), 2)
        self.passes += 2 * _REVISITED

    def _sweep(self, order: np.ndarray, n_sweeps: int) -> float:
        total, last = self._descent.sweep(order, n_sweeps)
        self.gain += total
        return last

    def _face(self) -> np.ndarray:
        return (self._movable & self.penalty.on_face(self.coef)).nonzero()[0]

    def _clear(self, forcing: float) -> bool:
        """Sweep the face for about the cost of factoring it. Returns whether that was enough."""
        face = self._face()
        for done in range(0, 1 + min(len(face), LARGEST_FACE) // 50, STEP_PASSES):
            expected = self._sweep(face, STEP_PASSES) * (done + STEP_PASSES) * 10
            if expected < forcing * self.gain and len(face) > 500:
                return True
        return False

    def _solve_face(self, hessian: GramHessian) -> bool:
        """Go to the minimiser on the face, by Cholesky, if that is affordable."""
        face = self._face()
        face = face[self.diagonal[face] > 0]
        if len(face) > LARGEST_FACE:
            return False
        target, on_face = self.coef.copy(), self.coef[face]
        gain = minimise_on_face(
            hessian=hessian.lines,
            coupling=self.coupling,
            diagonal=self.diagonal,
            variables=face,
            slope=self._descent.slopes(face),
            penalty=self.penalty.select(face),
            coef=on_face,
        )
        if gain is None:
            self._is_indefinite = True
            return False
        target[face] = on_face
        self._descent.move_to(self.penalty.clip(target))
        self.gain += gain
        return True

    def _value(self) -> float:
        step = self.coef - self.start
        dual = self.hessian.dual(self.image) if isinstance(self.hessian, ColumnHessian) else step
        curvature = self.image.ravel() @ dual - self.coupled @ self.coupled
        l1_rise = self.l1 @ (np.abs(self.coef) - np.abs(self.start))
        return float((self.gradient + self.ridge * step / 2) @ step + curvature / 2 + l1_rise)
