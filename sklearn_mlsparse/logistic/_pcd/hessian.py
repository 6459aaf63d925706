"""The Hessian of the loss on a set of variables, known only by its diagonal and its products."""

import numpy as np

from .._design.costs import LARGEST_ARRAY
from .._design.lines import Lines
from .._design.matrix import Design
from .._design.variable_set import VariableSet
from .._newton.centring import Centring
from .._newton.gram import read_row
from .._problem.accuracy import DAMPING, fits_float32
from .._problem.loss import Loss
from .._problem.point import Point
from .tiles import MOST_SCORES, DenseCopy, Tiles


def _copy_dense(design: Design, columns: Lines, which: np.ndarray, centred: bool) -> DenseCopy:
    """If ``centred``, columns are measured from a typical value, so that a mean costs no digits:
    the median of a few rows, which an outlier cannot move far."""
    origin = np.zeros(len(which))
    if centred:
        rows = np.linspace(0, design.n_samples - 1, design.n_samples.bit_length()).astype(np.int64)
        origin = np.median([read_row(columns, which, row) for row in rows], axis=0)
    # Beyond this, memory is saved and each product reads X itself, at several times the cost.
    max_bytes = max(design.X.nbytes // 2, LARGEST_ARRAY * np.float32().itemsize)
    return DenseCopy(
        columns=columns, which=which, origin=origin, max_bytes=max_bytes, n_threads=design.n_threads
    )


def _dense_columns(
    variables: VariableSet, stored: np.ndarray, centred: bool
) -> tuple[DenseCopy, np.ndarray]:
    """A copy that holds the columns of the ``stored`` variables, and their places in it."""
    design, which = variables.design, variables.which[stored]
    if variables.strided:  # Much of X is in use and is slow to copy, so copy all of it, once.
        everything = design, variables.lines, np.arange(design.n_features, dtype=np.int64), centred
        return design.shared(("tiles", centred), lambda: _copy_dense(*everything)), which
    # The order is the features', so that no sum depends on where a column happens to be stored.
    features, _, places = variables.subset(stored).by_feature()
    return _copy_dense(design, variables.lines, features.which, centred), places


class _Float32Products:
    """Products through a copy of the columns. Dense ones are measured from ``origin``."""

    dtype: type = np.float32

    def __init__(self, variables: VariableSet, loss: Loss, point: Point, centred: bool) -> None:
        design, stored = variables.design, np.flatnonzero(variables.which >= 0)
        self.origin = np.zeros(len(variables))
        columns: Lines | DenseCopy
        if design.sparse:
            columns, which = variables.lines, variables.which[stored]
        else:
            columns, which = _dense_columns(variables, stored, centred)
            self.origin[stored] = columns.origin[which]
        self._tiles = Tiles(
            columns=columns,
            which=which,
            outputs=variables.outputs[stored],
            n_outputs=variables.n_outputs,
            n_threads=design.n_threads,
        )
        # Where each variable is in the tiles' vectors, which end with an entry for each output.
        self._places = len(stored) + variables.outputs
        self._places[stored[self._tiles.order]] = np.arange(len(stored))
        sums, squares = self._tiles.set_curvature(
            point.curvature, point.probability, loss.sample_weight
        )
        self.sums, self.squares = sums[self._places], squares[self._places]
        self.totals, self._size, self._variables = sums[len(stored) :], len(sums), variables

    def multiply(self, direction: np.ndarray) -> np.ndarray:
        scale = np.abs(direction).max()
        packed = np.zeros(self._size, dtype=np.float32)
        packed[self._places] = direction / scale
        return scale * self._tiles.multiply(packed)[self._places]

    def is_accurate(self, point: Point) -> bool:
        """Whether every column's curvature is within the range of float32, or is zero."""
        seen = self.squares[self.squares != 0]
        if len(seen) < len(self.squares):  # A zero may be an underflow.
            exact = self._variables.subset(self.squares == 0).weigh(point.curvature)[0]
            seen = np.append(seen, exact[exact != 0])
        return fits_float32(seen)


class _Float64Products:
    """Products through the columns themselves: slower, but for any data and any accuracy."""

    dtype: type = np.float64

    def __init__(self, variables: VariableSet, loss: Loss, point: Point) -> None:
        self._variables, self._loss, self._point = variables, loss, point
        self.origin = np.zeros(len(variables))
        self.sums = variables.correlate(point.curvature)
        self.squares = variables.weigh(point.curvature)[0]
        self.totals = point.curvature.sum(axis=1)

    def multiply(self, direction: np.ndarray) -> np.ndarray:
        change = self._variables.scores(direction)
        return self._variables.correlate(self._loss.hessian_product(self._point, change))


def _products(
    variables: VariableSet, loss: Loss, point: Point, centred: bool, float64: bool
) -> _Float32Products | _Float64Products:
    if not float64 and variables.n_outputs <= MOST_SCORES:
        products = _Float32Products(variables, loss, point, centred)
        if products.is_accurate(point):
            return products
    return _Float64Products(variables, loss, point)


class ImplicitHessian:
    """In the variables of its ``centring``. ``diagonal`` and :meth:`multiply` are both without
    ``damping``, which the model should add.

    ``remaining_means`` are the columns' means where no free intercept takes them, and ``totals``
    are the sums of each output's curvature.
    """

    def __init__(
        self, variables: VariableSet, loss: Loss, point: Point, centred: bool, float64: bool
    ) -> None:
        self._products = products = _products(variables, loss, point, centred, float64)
        if not np.isfinite(products.squares).all():
            raise OverflowError
        self.point, self.dtype, self.totals = point, products.dtype, products.totals
        means = products.sums / np.maximum(self.totals, np.finfo(float).tiny)[variables.outputs]
        self.remaining_means = None if centred else means
        self._from_origin = Centring(variables, means if centred else None)
        self.centring = Centring(variables, products.origin + means if centred else None)
        self.diagonal = np.maximum(products.squares - self._from_origin.means * products.sums, 0)
        # Nothing is factorised, so this need only outweigh the rounding of one product.
        self.damping = (np.finfo(self.dtype).eps + DAMPING[8]) * products.squares

    def multiply(self, direction: np.ndarray) -> np.ndarray:
        """The Hessian times a direction that is not all zero."""
        product = self._products.multiply(self._from_origin.uncentred(direction))
        return self._from_origin.gradient(product)
