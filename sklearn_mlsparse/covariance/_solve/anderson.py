"""Anderson acceleration of a map from one Gaussian model to the next."""

from typing import NamedTuple

import numpy as np

from .._linalg.indexing import distinct, from_keys, pair_keys
from .._linalg.precision import Precision

_DEPTH = 6  # Steps that are combined. Each removes one slow mode, and stores two sparse models.
_RIDGE = 1e-8  # For steps of unit length. It keeps nearly parallel ones from amplifying noise.


class Gaussian(NamedTuple):
    location: np.ndarray
    precision: Precision


class Anderson:
    """Guesses the map's fixed point: the combination of its results whose steps cancel best."""

    def __init__(self, location_scale: np.ndarray, precision_scale: np.ndarray) -> None:
        """The scales are the standard deviations, in the units of each part of a model."""
        self._location_scale, self._precision_scale = location_scale, precision_scale
        self._steps: list[tuple[Gaussian, Gaussian]] = []

    def add(self, before: Gaussian, after: Gaussian) -> None:
        self._steps = [*self._steps[1 - _DEPTH :], (before, after)]

    def forget(self) -> None:
        self._steps = []

    def guess(self) -> Gaussian | None:
        """The next argument for the map. Its precision need not be positive definite."""
        if len(self._steps) < 2:
            return None
        models = [model for step in self._steps for model in step]
        pairs = distinct(np.concatenate([pair_keys(*model.precision[:2]) for model in models]))
        vectors = np.array([self._vector(model, pairs) for model in models])
        steps = vectors[1::2] - vectors[::2]
        lengths = np.linalg.norm(steps, axis=1)
        if not lengths.all():
            return None
        cosines = steps @ steps.T / np.outer(lengths, lengths) + _RIDGE * np.eye(len(steps))
        weights = np.linalg.solve(cosines, 1 / lengths) / lengths
        size = len(self._location_scale)
        location, diagonal, values = np.split(
            weights / weights.sum() @ vectors[1::2], [size, 2 * size]
        )
        if not (diagonal > 0).all():
            return None
        precision = Precision(*from_keys(pairs), values, diagonal).scaled(1 / self._precision_scale)
        return Gaussian(self._steps[-1][1].location + location * self._location_scale, precision)

    def _vector(self, model: Gaussian, pairs: np.ndarray) -> np.ndarray:
        """The model's numbers on the unit-variance scale, with one for each of the ``pairs``."""
        precision, values = model.precision.scaled(self._precision_scale), np.zeros(len(pairs))
        values[pairs.searchsorted(pair_keys(*precision[:2]))] = precision.values
        location = (model.location - self._steps[-1][1].location) / self._location_scale
        return np.concatenate([location, precision.diagonal, values])
