"""The Hessian of the loss on a set of variables: as a matrix, or through the columns of X.

Free intercepts are minimised out of either one, which is the same as centring the columns.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .._design.lines import Lines
from .._design.variable_set import VariableSet
from .._problem.accuracy import DAMPING, fits_float32
from .._problem.loss import Loss
from .._problem.point import Point
from .gram import add_gram, add_signed, draw_rows, read_row
from .sparse_gram import SparseGram

GramMethod = Literal["rows", "entries", "classes"]


class Intercepts(NamedTuple):
    """The free intercepts ``b``, as functions of a step ``d`` in the other variables.

    With ``t = root.T @ gradient[places] + coupling.T @ d``, the best step in them is
    ``-root @ t``, and it gains ``t @ t / 2``.
    """

    places: np.ndarray
    root: np.ndarray
    coupling: np.ndarray


class Extent(NamedTuple):
    """What each variable does when it moves alone, without the intercepts."""

    curvature: np.ndarray
    largest: np.ndarray  # The most that a score changes, for a unit step.


def _no_intercepts(size: int) -> Intercepts:
    return Intercepts(np.empty(0, dtype=np.intp), np.empty((0, 0)), np.empty((size, 0)))


def _eliminate(places: np.ndarray, cross: np.ndarray) -> Intercepts:
    """``cross`` holds the intercepts' columns of the Hessian."""
    corner = cross[places]
    diagonal = corner.diagonal()
    scale = np.where(diagonal > 0, diagonal**-0.5, 0)
    if len(places) == 1:
        root = scale[:, None]
    else:
        scale[diagonal.argmax()] = 0  # Only differences matter, so one class keeps its intercept.
        values, vectors = np.linalg.eigh(corner * scale * scale[:, None])
        keep = values > 1e-10
        root = scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])
    return Intercepts(places, root, cross @ root)


class _Damped:
    damping: np.ndarray  # What the model adds to the Hessian's diagonal.

    def add_damping(self, extra: np.ndarray) -> None:
        """Shorten the steps of some variables."""
        self.damping += extra


class ColumnHessian(_Damped):
    """The exact Hessian, never formed. The image of a step is the change in the scores.

    Given a ``thinning``, sparse columns are first scaled by the roots of the curvature and
    rounded to float32, and the image is scaled likewise. Entries that hold under that share of
    their column's mean curvature are moved to the diagonal. Each halves the cost of a sweep.
    """

    origin = None

    def __init__(
        self,
        variable_set: VariableSet,
        loss: Loss,
        point: Point,
        centred: bool,
        thinning: float | None = None,
    ) -> None:
        self.lines, self.which, self.outputs = (
            variable_set.lines,
            variable_set.which,
            variable_set.outputs,
        )
        self.probability = point.probability
        self.image_shape = (
            variable_set.n_outputs + (self.probability is not None),
            len(loss.sample_weight),
        )
        self.curvature: np.ndarray | None = None
        if thinning is None:
            self.curvature = (
                point.curvature
                if self.probability is None
                else self.probability * loss.sample_weight
            )
            self.diagonal, _, largest = variable_set.weigh(point.curvature)
            self.damping = DAMPING[8] * self.diagonal
        else:
            roots = np.sqrt(point.curvature[0])
            self.lines, (self.diagonal, lost, largest) = variable_set.lines.scaled(
                variable_set.which, roots, thinning, variable_set.design.n_threads
            )
            self.which = np.arange(len(variable_set), dtype=np.int64)
            self.damping = DAMPING[8] * self.diagonal + lost

        self.extent = Extent(self.diagonal, largest)
        self.costs = np.ones(len(variable_set))  # Of a visit to each variable, in proportion.
        if self.lines.starts is not None and self.lines.stops is not None:
            self.costs = 30 + self.lines.stops[self.which] - self.lines.starts[self.which]
            self.costs[self.which < 0] = len(loss.sample_weight)
        self.intercepts = _no_intercepts(len(variable_set))
        if centred:
            cross = np.empty((variable_set.n_outputs, len(variable_set)))
            if thinning is None:
                cross[:] = [
                    variable_set.correlate(self._against(point, k)) for k in range(len(cross))
                ]
            else:
                scaled_ones = roots[None].astype(np.float32).astype(np.float64)
                self.lines.dot(None, scaled_ones, cross, variable_set.design.n_threads)
            self.intercepts = _eliminate(np.flatnonzero(variable_set.which < 0), cross.T)

    def _against(self, point: Point, output: int) -> np.ndarray:
        """One row of each sample's Hessian."""
        if self.probability is None or self.curvature is None:
            return point.curvature
        row = -self.curvature * self.probability[output]
        row[output] = point.curvature[output]
        return row

    def dual(self, image: np.ndarray) -> np.ndarray:
        """From the image of ``d``, a vector whose product with that of ``s`` is ``s @ H @ d``."""
        if self.curvature is None:
            return image[0].copy()
        if self.probability is None:
            return image[0] * self.curvature[0]
        return np.append((image[:-1] - image[-1]) * self.curvature, 0 * image[-1])


class GramHessian(_Damped):
    """The Hessian as a matrix, from a sample of the rows. The image of a step ``d`` is ``H d``.

    About ``n_rows`` rows are drawn at most; infinity takes them all. A row's chance follows its
    curvature or, ``by_leverage``, its share of each variable's curvature. That costs two passes,
    and finds the few rows that hold a rare feature.

    Two other ``method``s take all the rows. "entries" sums over the pairs of sparse entries that
    share a row. "classes" takes every pair of classes in one product of a dense copy.

    With two classes, ``row_weights`` are the curvatures for which a sampled matrix is the exact
    Hessian. They are None if the sample has missed a variable.

    With ``centred``, columns are measured from one row, the ``origin``, so that a large mean costs
    no digits. That changes the variables: see ``Quadratic``.
    """

    curvature = probability = None

    def __init__(
        self,
        variable_set: VariableSet,
        loss: Loss,
        point: Point,
        centred: bool,
        *,
        n_rows: float,
        by_leverage: bool = False,
        float64: bool,
        method: GramMethod = "rows",
        random: np.random.Generator,
    ) -> None:
        self.outputs, self.sampled = variable_set.outputs, n_rows < np.inf
        self.extent: Extent | None = None
        self.row_weights: np.ndarray | None = None
        self.origin = np.zeros(len(variable_set))
        if centred:
            heaviest = point.curvature.sum(axis=0).argmax()
            self.origin = read_row(variable_set.lines, variable_set.which, heaviest) * (
                variable_set.which >= 0
            )
        if method == "entries":
            self.origin *= mostly_stored(variable_set)
        rates = None
        if self.sampled and by_leverage:
            diagonal, _, largest = variable_set.weigh(point.curvature)
            self.extent = Extent(diagonal, largest)
            rates = variable_set.leverage(diagonal) * (n_rows / len(variable_set))
        elif self.sampled:
            rates = np.full((variable_set.n_outputs, 1), n_rows / point.curvature.sum())
        for dtype in [np.float64] if float64 else [np.float32, np.float64]:
            self.matrix = np.zeros((len(variable_set), len(variable_set)), dtype=dtype)
            if method == "entries":
                sparse_gram(variable_set, self.origin).write(self.matrix, point.curvature[0])
            elif method == "classes":
                self._write_all_classes(variable_set, loss, point)
            else:
                self._add_contrasts(variable_set, loss.contrasts(point), rates, random)
            self.diagonal = self.matrix.diagonal().astype(np.float64)
            if dtype is np.float64 or fits_float32(self.diagonal):
                break
        self.damping = DAMPING[self.matrix.itemsize] * self.diagonal
        if np.count_nonzero(self.diagonal) < len(variable_set):
            unseen = self.diagonal == 0  # Constant, or non-zero only in rows that were not drawn.
            uncentred = variable_set.subset(unseen).weigh(point.curvature)[0]
            self.damping[unseen] = uncentred * (1 if self.sampled else DAMPING[8])
            self.row_weights = None

        self.lines, self.which = Lines(self.matrix), np.arange(len(variable_set), dtype=np.int64)
        self.image_shape, self.costs = (1, len(variable_set)), np.ones(len(variable_set))
        self.intercepts = _no_intercepts(len(variable_set))
        if centred:
            places = np.flatnonzero(variable_set.which < 0)
            self.intercepts = _eliminate(places, self.matrix[places].T.astype(np.float64))

    def _write_all_classes(self, variable_set: VariableSet, loss: Loss, point: Point) -> None:
        """A class's own block comes from its curvature. As the difference of two products it would
        lose the digits of the confident samples."""
        assert point.probability is not None
        columns, places = variable_set.dense_columns()
        roots, spans = np.empty((len(places), columns.shape[1])), variable_set.spans()
        own_blocks, weights = [], np.sqrt(loss.sample_weight)
        for output, span in enumerate(spans):
            shifted = columns[places[span]] - self.origin[span, None]
            np.multiply(shifted, point.probability[output] * weights, out=roots[span])
            shifted *= np.sqrt(point.curvature[output])
            own_blocks.append(shifted @ shifted.T)
        self.matrix -= roots @ roots.T
        for span, block in zip(spans, own_blocks, strict=True):
            self.matrix[span, span] = block

    def _add_contrasts(
        self,
        variable_set: VariableSet,
        contrasts: Iterator[tuple[int, int, np.ndarray]],
        rates: np.ndarray | None,
        random: np.random.Generator,
    ) -> None:
        """A row's chance is its curvature times the ``rates`` of the outputs in the contrast."""
        everyone = np.arange(len(variable_set), dtype=np.int64)
        spans = variable_set.spans()
        for first, second, curvature in contrasts:
            if rates is None:
                rows = curvature.nonzero()[0]
                roots = np.sqrt(curvature[rows])
            else:
                rate = rates[first] if second < 0 else rates[first] + rates[second]
                rows, roots = draw_rows(curvature, rate, random.random())
                if second < 0:
                    self.row_weights = np.zeros((1, len(curvature)))
                    self.row_weights[0, rows] = roots**2
            if second < 0:
                _add_rows(self.matrix, variable_set, everyone, self.origin, rows, roots)
            elif len(rows):
                pair = np.concatenate([everyone[spans[second]], everyone[spans[first]]])
                _, distinct, sources = np.unique(
                    variable_set.features[pair], return_index=True, return_inverse=True
                )
                gram = np.zeros((len(distinct), len(distinct)), dtype=self.matrix.dtype)
                _add_rows(gram, variable_set, pair[distinct], self.origin, rows, roots)
                signs = np.where(variable_set.outputs[pair] == first, 1, -1).astype(gram.dtype)
                add_signed(self.matrix, pair, gram, sources, signs)


def without_confident_samples(
    variable_set: VariableSet, point: Point, diagonal: np.ndarray, share: float
) -> Point:
    """``point`` without the least curvatures of two classes, up to this ``share`` of their sum.

    On nearly separable data those are most of the samples. Twice as many stay as there are
    variables, since a Hessian of about as many is nearly singular. A variable that would lose over
    half of its ``diagonal`` keeps all of its samples.
    """
    curvature = point.curvature
    ranked = np.sort(curvature[0])
    sums = ranked.cumsum()
    n_dropped = min(sums.searchsorted(share * sums[-1]), len(ranked) - 2 * len(variable_set))
    kept = curvature >= ranked[max(n_dropped, 0)]
    starved = variable_set.weigh(curvature * kept)[0] < diagonal / 2
    kept |= variable_set.subset(starved).leverage(diagonal[starved]) > 0
    return point._replace(curvature=curvature * kept)


def mostly_stored(variable_set: VariableSet) -> np.ndarray:
    """Which sparse columns are over half full. Only those can have a mean beyond their spread."""
    lines, which = variable_set.lines, variable_set.which
    assert lines.starts is not None and lines.stops is not None
    return 2 * (lines.stops[which] - lines.starts[which]) > variable_set.design.n_samples


def sparse_gram(variable_set: VariableSet, origin: np.ndarray) -> SparseGram:
    """Prepare for Gram matrices of these sparse columns, less their ``origin``."""
    lines, which, n_threads = variable_set.lines, variable_set.which, variable_set.design.n_threads
    return SparseGram(columns=lines, which=which, origin=origin, n_threads=n_threads)


def _add_rows(
    gram: np.ndarray,
    variable_set: VariableSet,
    variables: np.ndarray,
    origin: np.ndarray,
    rows: np.ndarray,
    roots: np.ndarray,
) -> None:
    which, n_threads = variable_set.which[variables], variable_set.design.n_threads
    add_gram(gram, variable_set.lines, which, origin[variables], rows, roots, n_threads)


Hessian = ColumnHessian | GramHessian
