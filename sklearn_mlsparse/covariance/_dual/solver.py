"""``solver="dense"``: sweeps of the column relaxation, until an exact check passes."""

import numpy as np

from ..._reporting.history import History
from ..._reporting.progress import Progress
from .._linalg.elimination import invert_corner
from .._linalg.precision import Precision
from .._problem.certificate import Tolerance
from .._problem.component import SINGULAR, Check, Component, Solution, UnboundedError
from .._problem.options import Options
from .checking import check, estimate, tightened
from .extrapolation import Extrapolation
from .feasibility import feasible_start
from .iterate import DualIterate
from .shortcuts import LEAST_WARM_SHARE, MemoryPlan, Shortcuts, sweep_type
from .strips import Strips, aligned

# An exact check waits until the estimated residual is this share of what is allowed. A lower share
# wastes fewer checks on an estimate that was too low, and takes more sweeps.
_ESTIMATE_MARGIN = 0.85


def solve_dual(component: Component, options: Options, bar: Progress) -> Solution | None:
    """The solution, or None if no feasible positive definite ``W`` was found to start from."""
    if not component.roots.any() and component.penalty_weights is None:
        return invert_covariance(component, options)
    run = _Run(component, options, bar)
    return run.quickly() or run.carefully()


class _Run:
    def __init__(self, component: Component, options: Options, bar: Progress) -> None:
        self.component, self.options, self.bar = component, options, bar
        self.tolerance, self.memory = Tolerance.of(options), MemoryPlan(component, options)
        self.history = History()
        self.checks: list[Check] = []
        self.n_iter = 0

    def quickly(self) -> Solution | None:
        """With the shortcuts, each of which could spoil definiteness."""
        component, dtype = self.component, sweep_type(self.component, self.options)
        dual = DualIterate(component, dtype, Strips(component, dtype, self.memory.stores(dtype)))
        if component.start:
            checked, inverse = self._check(dual, component.start)
            if checked and self.tolerance.certify(checked, dual.size) <= 1:
                return self._finish(component.start, checked, True)
            if checked:
                dual.start_at(component.start, inverse)
            del inverse
            warm = checked and dual.shrink_to_feasible() >= LEAST_WARM_SHARE
            if warm and (solution := self._iterate(dual, bold=True)):
                return solution
        for bold in (True, False):
            dual.start_cold()
            if solution := self._iterate(dual, bold):
                return solution
        return None

    def carefully(self) -> Solution | None:
        """Plain block ascent in float64, which keeps ``W`` positive definite if it starts so."""
        dual = feasible_start(self.component, self.options.budget)
        return self._iterate(dual, bold=False) if dual else None

    def _iterate(self, dual: DualIterate, bold: bool) -> Solution | None:
        """Sweep until a check passes or ``max_iter`` is reached. None if definiteness is lost."""
        callbacks, steps = self.options.callbacks, Shortcuts(dual, self.memory, bold)
        tolerance, extrapolation = self.tolerance, Extrapolation()
        # A check's shortfall, for each unit of an iteration's step. Each measurement corrects it.
        lag = tolerance.certify(Check(1, dual.size, np.nan, np.nan), dual.size)
        due = 1.0  # The predicted shortfall at which it is next estimated.
        while True:
            ascent = steps.ascent
            with callbacks.cycle():
                change = steps.advance()
            if not (np.isfinite(change) and dual.variances.min() * SINGULAR > 1):
                return None
            self.n_iter += 1
            if self.n_iter >= self.options.max_iter or callbacks.stopped:
                return self._give_up(dual, (ascent or dual).precision())
            # The first sweep has no earlier precision to measure its step from.
            step = max(
                min(change, np.inf if ascent else extrapolation.add(dual.precision())), 1e-300
            )
            checked, shortfall = None, lag * step
            if shortfall <= due:
                precision = ascent.precision() if ascent else extrapolation.limit()
                if not ascent:  # Its change is an estimate already, and a cheaper one.
                    shortfall = tolerance.certify(estimate(dual, precision), dual.size)
                    shortfall /= _ESTIMATE_MARGIN
                # A far prediction is rough, so look again when half of the way is said to be done.
                due = max(np.sqrt(shortfall), 1.0)
            if shortfall <= 1:
                checked, inverse = self._check(dual, precision, feasible=True)
                shortfall = 4 if checked is None else tolerance.certify(checked, dual.size)
                if checked and shortfall <= 1:
                    return self._finish(precision, checked, True)
                if inverse is dual.W:  # W was overwritten.
                    if checked is None:
                        return None
                    dual.start_at(precision, inverse)
                    steps.ascent, extrapolation = None, Extrapolation()
                del inverse
                shortfall = np.clip(shortfall, 1.5, 100)
            lag = shortfall / step
            self._record((ascent or dual).n_nonzero, checked, self.bar.time_left(shortfall, 1))
            steps.adapt(change, checked is not None and checked.optimality <= tolerance.optimality)

    def _check(
        self, dual: DualIterate, precision: Precision, feasible: bool = False, last: bool = False
    ) -> tuple[Check | None, np.ndarray]:
        """The check and the inverse, which may be in ``W``. A ``feasible`` ``W`` can help.

        Unless it is the ``last``, a check that fails on the optimality does not bound the error.
        """
        max_residual = np.inf if last else self.tolerance.optimality
        dtype = self.memory.check_type(dual, precision, self.tolerance.optimality)
        inverse = dual.W if dtype is None else aligned(dual.size, dual.size, dtype)
        has_gap = feasible and dtype is not None and self.memory.has_room(dual, 8 + 8)
        # The subgradient's bound is loose while the optimality is over tol, so it is left out then
        # if there will be a better: the duality gap, or the bound after some sweeps.
        can_wait = (has_gap or not self.n_iter) and not last
        checked = check(
            dual.strips, precision, inverse, self.options.tol if can_wait else max_residual
        )
        if checked is None:
            return None, inverse
        if checked.linear <= 0:
            raise UnboundedError
        allowed = self.tolerance.error * dual.size
        if has_gap and checked.optimality <= max_residual and checked.error_bound > allowed:
            checked = tightened(checked, precision, dual)
        return checked, inverse

    def _give_up(self, dual: DualIterate, precision: Precision) -> Solution:
        """Check the last sweep. Its edges shrink, if need be, until it is positive definite."""
        checked = self._check(dual, precision, feasible=True, last=True)[0]
        converged = checked is not None and self.tolerance.certify(checked, dual.size) <= 1
        values, shrinkage = precision.values, 2.0**-8
        while checked is None:
            kept = slice(None if shrinkage < 1 else 0)
            rows, columns = precision.rows[kept], precision.columns[kept]
            precision = Precision(rows, columns, (1 - shrinkage) * values[kept], precision.diagonal)
            checked = self._check(dual, precision, last=True)[0]
            shrinkage *= 4
        return self._finish(precision, checked, converged)

    def _record(self, n_nonzero: int, checked: Check | None, time_left: str = "") -> None:
        self.history.cycle = max(self.n_iter, 1)
        figures = (checked.objective, checked.optimality) if checked else ()
        self.history.record(0, n_nonzero, n_nonzero, *figures)
        if checked:
            self.checks.append(checked)
        residual = checked.optimality if checked else np.nan
        self.bar.advance(1, sweep_line(self.history.cycle, n_nonzero, residual) + time_left)

    def _finish(self, precision: Precision, checked: Check, converged: bool) -> Solution:
        self._record(precision.n_nonzero, checked)
        n_iter = max(self.n_iter, 1)
        return Solution(precision, self.checks, converged, n_iter, self.history.columns())


def sweep_line(sweep: int, n_nonzero: int, residual: float) -> str:
    """What ``verbose`` prints of a sweep. ``residual`` is NaN if it was not checked."""
    return f"sweep {sweep}: {n_nonzero} non-zeros" + (
        "" if np.isnan(residual) else f", residual {residual:.2e}"
    )


def invert_covariance(component: Component, options: Options) -> Solution:
    """With no penalty the answer is the inverse of ``S``."""
    dual = DualIterate(component, np.float64)
    size, W = dual.size, dual.W
    W[:] = dual.strips.S
    if not np.isfinite(invert_corner(W, 0, 1)) or W.diagonal().max() > SINGULAR:
        raise UnboundedError
    rows, columns = (index.astype(np.int32) for index in np.nonzero(np.triu(W[:, :size], 1)))
    precision = Precision(rows, columns, W[rows, columns], W.diagonal().copy())
    checked = check(dual.strips, precision, W)
    if checked is None:
        raise UnboundedError
    W[:] = dual.strips.S  # The only feasible dual point.
    checked, history, count = tightened(checked, precision, dual), History(), precision.n_nonzero
    history.record(0, count, count, checked.objective, checked.optimality)
    return Solution(precision, [checked], checked.optimality <= options.tol, 1, history.columns())
