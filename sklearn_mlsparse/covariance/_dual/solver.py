"""``solver="dense"``: sweeps of the column relaxation, until an exact check passes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._reporting.history import History
from ..._reporting.progress import Progress
from .._linalg.elimination import invert_corner
from .._linalg.precision import Precision
from .._problem.component import (
    OBJECTIVE_SHARE,
    SINGULAR,
    Check,
    Component,
    Solution,
    UnboundedError,
)
from .._problem.options import Options
from .feasibility import feasible_start
from .iterate import DualIterate

_OMEGA = 1.3  # Over-relaxation. It about halves the sweeps; from 1.5 on it can be unstable.
_COLUMNS_PER_THREAD = 48  # Columns relaxed side by side must be a small share of them all.
_MAX_WIDTH = 16
_FLOAT32_SIZE = 128  # Sweeps run in float32 from this size on,
_FLOAT32_TOL = 5e-5  # for a tolerance no tighter than this,
_FLOAT32_VARIANCE = 1e-3  # while no penalty or residual variance is smaller than this.
_FLOAT32_CHECK = 1e3  # The check does too if it rounds this many times finer than tol.


@dataclass
class _Pace:
    """The shortcuts that sweeps take. They are given up one at a time when progress stalls."""

    omega: float = 1.0
    width: int = 1
    changes: list[float] = field(default_factory=list)

    def adapt(self, dual: DualIterate, change: float) -> None:
        self.changes.append(change)
        narrow = dual.W.dtype == np.float32
        stalled = len(self.changes) > 3 and change >= self.changes[-3]
        rounding = change < np.finfo(np.float32).eps * np.sqrt(dual.size) * 4
        if narrow and (dual.variances.min() < _FLOAT32_VARIANCE or (stalled and rounding)):
            dual.widen()
        elif not stalled:
            return
        elif self.omega > 1:
            self.omega = 1.0
        elif narrow:
            dual.widen()
        else:
            self.width = 1
        self.changes.clear()


def solve_dual(component: Component, options: Options, bar: Progress) -> Solution | None:
    """The solution, or None if no feasible positive definite ``W`` was found to start from."""
    if not component.roots.any() and component.penalty_weights is None:
        return invert_covariance(component, options)
    run = _Run(component, options, bar)
    solution = run.quickly()
    return solution or run.carefully()


class _Run:
    def __init__(self, component: Component, options: Options, bar: Progress) -> None:
        self.component, self.options, self.bar = component, options, bar
        self.history = History()
        self.checks: list[Check] = []
        self.n_iter = 0

    def quickly(self) -> Solution | None:
        """With float32, threads and over-relaxation, any of which could spoil definiteness."""
        component, screened_pairs = self.component, self.component.screened_pairs
        narrow = (
            component.size >= _FLOAT32_SIZE
            and self.options.tol * component.deviations.min() ** 2 >= _FLOAT32_TOL / 10
            and self.options.tol >= _FLOAT32_TOL
            and component.penalties(screened_pairs.rows, screened_pairs.columns).min()
            >= _FLOAT32_VARIANCE
        )
        dual = DualIterate(component, np.float32 if narrow else np.float64)
        start = component.start
        checked = start and dual.check(start, self._check_type(start))
        if start and checked:
            if self._passes(checked[0]):
                return self._finish(start, checked[0], True)
            dual.start_warm(start, checked[1])
        else:
            dual.start_cold()
        del checked
        width = min(self.options.width, component.size // _COLUMNS_PER_THREAD, _MAX_WIDTH)
        return self._iterate(dual, _Pace(_OMEGA, max(width, 1)))

    def carefully(self) -> Solution | None:
        """Plain block ascent in float64, which keeps ``W`` positive definite if it starts so."""
        dual = feasible_start(self.component, self.options.budget)
        return self._iterate(dual, _Pace()) if dual else None

    def _iterate(self, dual: DualIterate, pace: _Pace) -> Solution | None:
        options = self.options
        lag = 0.6  # The residual, as a multiple of a sweep's change. Each check corrects it.
        while True:
            with options.callbacks.cycle():
                change = dual.sweep(pace.omega, pace.width)
            if not (np.isfinite(change) and dual.variances.min() * SINGULAR > 1):
                return None
            self.n_iter += 1
            last = self.n_iter >= options.max_iter or options.callbacks.stopped
            if not (last or lag * change <= options.tol):
                self._record(dual.size + dual.coefs.count(), None)
            else:
                precision = dual.precision()
                check = self._check(dual, precision)
                if check and self._passes(check, dual):
                    return self._finish(precision, check, True)
                if last:
                    return self._give_up(dual, precision, check)
                if check is None and not np.isfinite(dual.lower_bound()):
                    return None
                self._record(precision.n_nonzero, check)
                shortfall = max(check.optimality / options.tol, 1.5) if check else 4
                lag = shortfall * options.tol / max(change, 1e-300)
            pace.adapt(dual, change)

    def _check_type(self, precision: Precision) -> Any:
        amplified = precision.diagonal.max() / self.component.deviations.min() ** 2
        rounding = np.finfo(np.float32).eps * amplified
        return np.float32 if _FLOAT32_CHECK * rounding < self.options.tol else np.float64

    def _check(self, dual: DualIterate, precision: Precision) -> Check | None:
        checked = dual.check(precision, self._check_type(precision))
        if checked and checked[0].linear <= 0:
            raise UnboundedError
        return checked[0] if checked else None

    def _passes(self, check: Check, dual: DualIterate | None = None) -> bool:
        """The residual is small, and so is the objective's error by an estimate or the gap."""
        allowed = OBJECTIVE_SHARE * self.options.tol * self.component.size
        return check.optimality <= self.options.tol and (
            check.excess <= allowed
            or (dual is not None and check.objective - dual.lower_bound() <= allowed)
        )

    def _give_up(self, dual: DualIterate, precision: Precision, check: Check | None) -> Solution:
        """Shrink the off-diagonal entries until the matrix is positive definite."""
        values, shrinkage = precision.values, 2.0**-8
        while check is None:
            kept = slice(None if shrinkage < 1 else 0)
            rows, columns = precision.rows[kept], precision.columns[kept]
            precision = Precision(rows, columns, (1 - shrinkage) * values[kept], precision.diagonal)
            check = self._check(dual, precision)
            shrinkage *= 4
        return self._finish(precision, check, False)

    def _record(self, n_nonzero: int, check: Check | None) -> None:
        self.history.cycle = max(self.n_iter, 1)
        figures = (check.objective, check.optimality) if check else ()
        self.history.record(0, n_nonzero, n_nonzero, *figures)
        line = f"sweep {self.history.cycle}: {n_nonzero} non-zeros"
        if check:
            self.checks.append(check)
            line += f", residual {check.optimality:.2e}"
        self.bar.advance(1, line)

    def _finish(self, precision: Precision, check: Check, converged: bool) -> Solution:
        self._record(precision.n_nonzero, check)
        n_iter = max(self.n_iter, 1)
        return Solution(precision, self.checks, converged, n_iter, self.history.columns())


def invert_covariance(component: Component, options: Options) -> Solution:
    """With no penalty the answer is the inverse of ``S``."""
    dual = DualIterate(component, np.float64)
    inverse = np.array(dual.S[:, : dual.size], order="C")
    if not np.isfinite(invert_corner(inverse, 0, 1)) or inverse.diagonal().max() > SINGULAR:
        raise UnboundedError
    rows, columns = (index.astype(np.int32) for index in np.nonzero(np.triu(inverse, 1)))
    precision = Precision(rows, columns, inverse[rows, columns], inverse.diagonal().copy())
    checked = dual.check(precision, np.float64)
    if checked is None:
        raise UnboundedError
    check, history = checked[0], History()
    history.record(0, precision.n_nonzero, precision.n_nonzero, check.objective, check.optimality)
    return Solution(precision, [check], check.optimality <= options.tol, 1, history.columns())
