"""The Hessian of the loss on a set of variables: as a matrix, or through the columns of X.

With free intercepts, either one is in the variables of its ``centring``. ``damping`` is what the
quadratic model should add to the diagonal. ``largest`` is each column's largest magnitude, where
that is known. ``point`` has the samples' curvatures as the Hessian counts them.
"""

from typing import NamedTuple

import numpy as np

from .._design.costs import BAND
from .._design.lines import Lines
from .._design.variable_set import VariableSet
from .._problem.accuracy import DAMPING, fits_float32
from .._problem.loss import Loss
from .._problem.point import Point
from .centring import Centring
from .gram import add_gram, add_signed, draw_rows, read_row
from .sparse_gram import SparseGram


class ColumnHessian:
    """The Hessian of two classes, never formed. Descent keeps the step's change in the scores.

    Given a ``thinning``, sparse columns are first scaled by the roots of the curvature and rounded
    to float32. Entries that hold under that share of their column's mean curvature are moved to the
    diagonal. Each halves the cost of a sweep.
    """

    def __init__(
        self, variables: VariableSet, point: Point, centred: bool, thinning: float | None = None
    ) -> None:
        self.lines, self.which, self.point = variables.lines, variables.which, point
        n_samples, n_threads = variables.design.n_samples, variables.design.n_threads
        self.curvature: np.ndarray | None = point.curvature[0]  # None once it is in the columns.
        ones, lost = point.curvature, np.zeros(len(variables))
        if thinning is None:
            squares, _, self.largest = variables.weigh(point.curvature)
        else:
            roots, self.curvature = np.sqrt(point.curvature[0]), None
            scaled = self.lines.scaled(self.which, roots, thinning, n_threads)
            self.lines, (squares, lost, self.largest) = scaled
            self.which = np.arange(len(variables), dtype=np.int64)
            ones = roots[None].astype(np.float32).astype(np.float64)
        self.damping = DAMPING[8] * squares + lost

        # Centring takes ``outer(coupling, coupling)`` from the Hessian of the columns.
        self.coupling, self.total, means = np.zeros(len(variables)), 0.0, None
        if centred and squares[-1] > 0:
            self.total = squares[-1]
            if variables.strided:
                sums = variables.correlate(ones)
            else:
                sums = self.lines.dot(self.which, ones, n_threads)[0]
            self.coupling, means = sums / np.sqrt(self.total), sums / self.total
        self.centring = Centring(variables, means)
        self.diagonal = np.maximum(squares - self.coupling**2, 0)
        self.costs = np.ones(len(variables))  # Of a visit to each variable, in proportion.
        if self.lines.starts is not None and self.lines.stops is not None:
            self.costs = 30 + self.lines.stops[self.which] - self.lines.starts[self.which]
            self.costs[self.which < 0] = n_samples


class GramPlan(NamedTuple):
    """How to form the Hessian as a matrix."""

    n_rows: float = np.inf  # About how many rows to draw, with chances that follow their curvature.
    # Whether the chances also follow each row's share of each variable's curvature. That costs two
    # passes, and finds the few rows that hold a rare feature.
    by_leverage: bool = False
    float64: bool = True
    by_pairs: bool = False  # Two classes can sum over the pairs of sparse entries in each row.


class GramHessian:
    """The Hessian as a matrix. Descent keeps its product with the step."""

    curvature = None

    def __init__(
        self,
        variables: VariableSet,
        loss: Loss,
        point: Point,
        centred: bool,
        plan: GramPlan,
        random: np.random.Generator,
    ) -> None:
        size, sampled = len(variables), plan.n_rows < np.inf
        self.point = point
        self.largest: np.ndarray | None = None
        origin = np.zeros(size)
        if centred:  # Columns are measured from one row, so that a large mean costs no digits.
            heaviest = point.curvature.sum(axis=0).argmax()
            origin = read_row(variables.lines, variables.which, heaviest) * (variables.which >= 0)
        rates = None
        if plan.by_pairs:
            origin *= mostly_stored(variables)
        elif sampled and plan.by_leverage:
            squares, _, self.largest = variables.weigh(point.curvature)
            rates = variables.leverage(squares) * (plan.n_rows / size)
        elif sampled:
            rates = np.full((variables.n_outputs, 1), plan.n_rows / point.curvature.sum())
        for dtype in [np.float64] if plan.float64 else [np.float32, np.float64]:
            self.matrix = np.zeros((size, size), dtype=dtype)
            if plan.by_pairs:
                n_threads = variables.design.n_threads
                pairs = SparseGram(variables.lines, variables.which, origin, n_threads)
                self.matrix = pairs.gram(point.curvature[0])
            else:
                self._add_rows(variables, loss, point, origin, rates, random)
            squares = self.matrix.diagonal().astype(np.float64)
            if dtype is np.float64 or fits_float32(squares):
                break
        self.damping = DAMPING[self.matrix.itemsize] * squares
        if not squares.all():
            unseen = squares == 0  # Constant, or non-zero only in rows that were not drawn.
            uncentred = variables.subset(unseen).weigh(point.curvature)[0]
            self.damping[unseen] = uncentred * (1 if sampled else DAMPING[8])
            self.point = point

        self.centring = Centring(variables, origin + self._centre(variables) if centred else None)
        self.diagonal = np.maximum(self.matrix.diagonal(), 0, dtype=np.float64)
        self.lines, self.which = Lines(self.matrix), np.arange(size, dtype=np.int64)
        self.coupling, self.costs = np.zeros(size), np.ones(size)

    def _centre(self, variables: VariableSet) -> np.ndarray:
        """Centre the matrix's columns on their own means, and return those."""
        intercepts, outputs = np.flatnonzero(variables.which < 0), variables.outputs
        rows, everyone = self.matrix[intercepts], np.arange(len(outputs))
        totals = rows[outputs, intercepts[outputs]]
        means = np.where((totals > 0) & (variables.which >= 0), rows[outputs, everyone] / totals, 0)
        by_output = np.zeros_like(rows)
        by_output[outputs, everyone] = means
        rows -= rows[:, intercepts] @ by_output / 2
        left, right = np.vstack([by_output, rows]), np.vstack([rows, by_output])
        for first in range(0, len(outputs), BAND):  # By bands, which spares a second matrix.
            self.matrix[first : first + BAND] -= left[:, first : first + BAND].T @ right
        return means

    def _add_rows(
        self,
        variables: VariableSet,
        loss: Loss,
        point: Point,
        origin: np.ndarray,
        rates: np.ndarray | None,
        random: np.random.Generator,
    ) -> None:
        """A row's chance is its curvature times the ``rates`` of the outputs in the contrast."""
        lines, which, n_threads = variables.lines, variables.which, variables.design.n_threads
        outputs = variables.outputs
        for first, second, curvature in loss.contrasts(point):
            if rates is None:
                rows = curvature.nonzero()[0]
                roots = np.sqrt(curvature[rows])
            else:
                rate = rates[first] if second < 0 else rates[first] + rates[second]
                rows, roots = draw_rows(curvature, rate, random.random())
            if second < 0:
                add_gram(self.matrix, lines, which, origin, rows, roots, n_threads)
                if rates is not None:
                    self.point = point._replace(curvature=np.zeros(point.curvature.shape))
                    self.point.curvature[0, rows] = roots**2
            elif len(rows):
                members = np.flatnonzero((outputs == first) | (outputs == second))
                signs = np.where(outputs[members] == first, 1, -1).astype(self.matrix.dtype)
                _, firsts, places = np.unique(
                    variables.features[members], return_index=True, return_inverse=True
                )
                gram = np.zeros((len(firsts), len(firsts)), dtype=self.matrix.dtype)
                distinct = members[firsts]
                add_gram(gram, lines, which[distinct], origin[distinct], rows, roots, n_threads)
                add_signed(self.matrix, members, gram, places, signs)


def mostly_stored(variable_set: VariableSet) -> np.ndarray:
    """Which sparse columns are over half full. Only those can have a mean beyond their spread."""
    lines, which = variable_set.lines, variable_set.which
    assert lines.starts is not None and lines.stops is not None
    return 2 * (lines.stops[which] - lines.starts[which]) > variable_set.design.n_samples


Hessian = ColumnHessian | GramHessian
