"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

_RIDGE = 1e-8  # For steps of unit length. It keeps nearly parallel ones from amplifying noise.


class Anderson:
    """Guesses a map's fixed point: the combination of its last results whose steps cancel best.

    Each of the ``depth`` steps that it keeps removes one slow mode, and takes two arrays. A guess
    can be worse than the last result, or outside the map's domain: the caller must test it.
    """

    def __init__(self, depth: int = 6) -> None:
        self._depth = depth
        self.forget()

    def forget(self) -> None:
        self._images: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []
        self._gram = np.empty((0, 0))

    def next(self, argument: np.ndarray, image: np.ndarray) -> np.ndarray:
        """The next argument for the map, given its ``image`` of the last. Neither is changed."""
        first = max(len(self._steps) + 1 - self._depth, 0)
        self._images = [*self._images[first:], image.copy()]
        self._steps = [*self._steps[first:], image - argument]
        gram = self._gram = np.pad(self._gram[first:, first:], (0, 1))
        gram[-1] = gram[:, -1] = [np.vdot(step, self._steps[-1]) for step in self._steps]
        lengths = np.sqrt(gram.diagonal())
        if not (np.isfinite(lengths).all() and lengths.all()):
            self.forget()
            return image
        ridge = max(_RIDGE, 10 * float(np.finfo(image.dtype).eps)) * np.eye(len(gram))
        weights = np.linalg.solve(gram / lengths / lengths[:, None] + ridge, 1 / lengths) / lengths
        guess = image.copy()  # From differences, so that entries which never change stay exact.
        for weight, other in zip(
            (weights / weights.sum()).tolist(), self._images[:-1], strict=False
        ):
            guess += weight * (other - image)
        return guess
