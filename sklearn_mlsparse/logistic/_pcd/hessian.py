"""The Hessian of the loss on a set of variables, known only by its diagonal and its products."""

import numpy as np

from .._design.costs import LARGEST_ARRAY
from .._design.lines import Lines
from .._design.variable_set import VariableSet
from .._newton.centring import Centring
from .._newton.gram import read_row
from .._newton.step import FORCING
from .._problem.accuracy import DAMPING, fits_float32
from .._problem.loss import Loss
from .._problem.point import Point
from .tiles import MOST_SCORES, DenseCopy, Tiles


def _dense_copy(variables: VariableSet, centred: bool) -> tuple[DenseCopy, np.ndarray]:
    """A float32 copy that holds these variables' columns, and their places in it.

    If ``centred``, columns are measured from a typical value, so that a mean costs no digits: the
    median of a few rows, which an outlier cannot move far.
    """
    design, lines = variables.design, variables.lines
    rows = np.linspace(0, design.n_samples - 1, design.n_samples.bit_length()).astype(np.int64)
    # Beyond this, memory is saved and each product reads X itself, at several times the cost.
    max_bytes = max(design.X.nbytes // 2, LARGEST_ARRAY * np.float32().itemsize)

    def copy(which: np.ndarray) -> DenseCopy:
        origin = centred * np.median([read_row(lines, which, row) for row in rows], axis=0)
        return DenseCopy(lines, which, origin, max_bytes, design.n_threads)

    if variables.strided:  # Much of X is in use and is slow to copy, so copy all of it, once.
        everyone = np.arange(design.n_features, dtype=np.int64)
        return design.shared(("tiles", centred), lambda: copy(everyone)), variables.which
    # The order is the features', so that no sum depends on where a column happens to be stored.
    features, _, places = variables.by_feature()
    return copy(features.which), places


def _thinned(loss: Loss, point: Point, leverage: np.ndarray, share: float) -> Point:
    """``point`` without the classes that a sample is all but sure not to be in, if they are many.

    Each has under ``share`` of the class's mean curvature, where a long row counts for more.
    """
    assert point.probability is not None
    sizes = point.curvature * leverage
    keep = sizes >= share * sizes.mean(axis=1, keepdims=True)
    keep |= point.probability == point.probability.max(axis=0)
    if keep.mean() > 2 / 3:
        return point
    rest = loss.at(np.log(point.probability * keep))
    return point._replace(curvature=rest.curvature, probability=rest.probability)


class ImplicitHessian:
    """In the variables of its ``centring``. ``diagonal`` and :meth:`multiply` are both without
    ``damping``, which the model should add.

    Products go through float32 tiles. If ``float64`` is asked for, or some column is beyond the
    range of float32, they go through the columns themselves, which is slower. Given a
    ``thinning``, sparse tiles of many classes leave out the entries that have next to no curvature.

    ``totals`` are the sums of each output's curvature.
    """

    def __init__(
        self,
        variables: VariableSet,
        loss: Loss,
        point: Point,
        centred: bool,
        float64: bool,
        thinning: float = 0,
    ) -> None:
        exact, design = point, variables.design
        if thinning and design.sparse and variables.n_outputs > 1 and not float64:
            point = _thinned(loss, point, design.leverage, thinning)
        self._variables, self._loss, self.point = variables, loss, point
        self.totals = point.curvature.sum(axis=1)
        moments = None
        if not float64 and variables.n_outputs <= MOST_SCORES:
            moments = self._make_tiles(centred)
        self.dtype: type = np.float32 if moments else np.float64
        origin, sums, squares = moments or (
            0,
            variables.correlate(point.curvature),
            variables.weigh(point.curvature)[0],
        )
        if not np.isfinite(squares).all():
            raise OverflowError
        means = sums / np.maximum(self.totals, np.finfo(float).tiny)[variables.outputs]
        self._from_origin = Centring(variables, means if centred else None)
        self.centring = Centring(variables, origin + means if centred else None)
        self.diagonal = np.maximum(squares - self._from_origin.means * sums, 0)
        # Nothing is factorised, so this need only outweigh the rounding of one product.
        self.damping = (np.finfo(self.dtype).eps + DAMPING[8]) * squares
        if point is not exact:  # A variable that lost much of its curvature gets it back here.
            lost = variables.weigh(exact.curvature)[0] - squares
            self.damping += np.maximum(lost - FORCING * squares, 0)

    def _make_tiles(self, centred: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Returns each column's origin, and from there its sum and its sum of squares under the
        curvature. It is None if float32 cannot hold those."""
        variables, point, design = self._variables, self.point, self._variables.design
        stored, origin = np.flatnonzero(variables.which >= 0), np.zeros(len(variables))
        columns: Lines | DenseCopy = variables.lines
        which, outputs = variables.which[stored], variables.outputs[stored]
        if not design.sparse:
            columns, which = _dense_copy(variables.subset(stored), centred)
            origin[stored] = columns.origin[which]
        tiles = Tiles(columns, which, outputs, point, self._loss.sample_weight, design.n_threads)
        # Where each variable is in the tiles' vectors, which end with an entry for each output.
        self._tiles, self._places = tiles, len(stored) + variables.outputs
        self._places[stored[tiles.order]] = np.arange(len(stored))
        sums, squares = tiles.sums[self._places], tiles.squares[self._places]
        exact = squares.copy()
        if not squares.all():  # A zero may be an underflow.
            exact[squares == 0] = variables.subset(squares == 0).weigh(point.curvature)[0]
        return (origin, sums, squares) if fits_float32(exact) else None

    def multiply(self, direction: np.ndarray) -> np.ndarray:
        """The Hessian times a direction that is not all zero."""
        variables, direction = self._variables, self._from_origin.uncentred(direction)
        if self.dtype is np.float64:
            change = self._loss.hessian_product(self.point, variables.scores(direction))
            return self._from_origin.gradient(variables.correlate(change))
        scale, packed = np.abs(direction).max(), np.zeros(len(self._tiles.sums), dtype=np.float32)
        packed[self._places] = direction / scale
        return self._from_origin.gradient(scale * self._tiles.multiply(packed)[self._places])
