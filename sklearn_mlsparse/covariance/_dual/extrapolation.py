"""Guessing the limit of the sweeps' precisions, by reduced rank extrapolation.

Once the support has settled, a sweep is nearly a linear map, and the error is mostly a few slow
modes. The combination of the last precisions whose steps cancel best is then far nearer to the
limit than the last one is. Anderson acceleration would feed that back, which takes copies of
``W``. This only reads the sparse precisions, and saves about as many sweeps.
"""

import numpy as np

from .._linalg.indexing import keys
from .._linalg.precision import Precision

_DEPTH = 12  # Steps that are combined. Each costs four bytes for each edge, and removes one mode.


def shortest_combination(steps: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights, which sum to 1, under which these rows cancel best, and the length that is left.

    A ridge keeps nearly parallel steps from amplifying their rounding.
    """
    exact = steps.astype(np.float64, copy=False)
    gram, identity = exact @ exact.T, np.eye(len(steps))
    lengths = np.sqrt(gram.diagonal())
    if not (np.isfinite(lengths).all() and lengths.all()):
        return identity[-1], 0.0
    ridge = max(1e-8, 10 * float(np.finfo(steps.dtype).eps)) * identity
    weights = np.linalg.solve(gram / lengths / lengths[:, None] + ridge, 1 / lengths) / lengths
    weights /= weights.sum()
    return weights, float(np.sqrt(max(weights @ gram @ weights, 0)))


class Extrapolation:
    """Follows the precisions of consecutive sweeps, whose pairs are sorted by their ``keys``."""

    def __init__(self) -> None:
        self._last: Precision | None = None
        self._steps = np.empty((0, 0), np.float32)  # On the last diagonal and support.
        self._weights = np.ones(1)

    def add(self, precision: Precision) -> float:
        """Take the next precision. Returns the best combination's step, over the diagonal."""
        last, self._last = self._last, precision
        values = np.append(precision.diagonal, precision.values)
        if last is None:
            self._steps = np.empty((0, len(values)), np.float32)
            return np.inf
        old, new = keys(last.rows, last.columns), keys(precision.rows, precision.columns)
        before, steps = np.append(last.diagonal, last.values), self._steps[1 - _DEPTH :]
        if not np.array_equal(old, new):  # An edge that has just entered was zero throughout.
            at = old.searchsorted(new)
            known = np.append(np.ones(last.size, bool), np.append(old, -1)[at] == new)
            at = np.append(np.arange(last.size), last.size + at)
            before, steps = (part.take(at, -1, mode="clip") * known for part in (before, steps))
        self._steps = np.vstack([steps, (values - before).astype(np.float32)])

        self._weights, step = shortest_combination(self._steps)
        return float(step / np.linalg.norm(precision.diagonal))

    def limit(self) -> Precision:
        """The best combination, on the last support and with its signs."""
        assert self._last is not None
        rows, columns, values, diagonal = self._last
        change = -(np.cumsum(self._weights)[:-1] @ self._steps[1:])
        values, diagonal = values + change[len(diagonal) :], diagonal + change[: len(diagonal)]
        if not (diagonal > 0).all():
            return self._last
        kept = values * self._last.values > 0
        return Precision(rows[kept], columns[kept], values[kept], diagonal)
