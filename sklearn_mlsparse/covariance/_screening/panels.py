"""Screening dense data in float32, with a cheap bound that rules most pairs out first.

Split each unit vector into a head, its part in the span of the samples' first ``k`` principal
axes, and a tail, and round the head to bytes with an error of norm ``e``. By Cauchy-Schwarz,

    |z_i'z_j| <= |bytes_i'bytes_j| + |tail_i| |tail_j| + e_i + e_j + e_i e_j.

Only a pair whose bound passes its threshold gets a product in float32.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.threads import thread_count
from .._linalg.indexing import CHUNK_ENTRIES
from .._linalg.products import multiply_rows
from .._problem.sources import DenseSource
from .tiles import BYTE_DEPTH, FAST_BYTES, GROUP_SIZE, exceeding, screen_panels

_ROUNDING = 2.0**-24  # The relative error of one float32 operation.
_LARGEST_ENTRY, _LARGEST_NORM = 63, 181  # What the byte kernel takes without overflow.
# The number of axes is chosen on the pairs between two random sets of this many variables. Larger
# sets estimate the cost of each choice better, and take longer.
_PILOT_VARIABLES = 384
# Finding the axes takes time in the cube of the number of samples, and they save time on each pair
# of variables. They are not tried with fewer variables than these, or with more samples.
_MIN_VARIABLES = 4000
_MIN_VARIABLES_PER_SAMPLE = 20
_MAX_SAMPLES = 2000


class Sketch(NamedTuple):
    """Heads as the byte kernel reads them, padded to whole groups."""

    heads: np.ndarray
    """By group, then step, then variable and entry. A step covers ``BYTE_DEPTH`` entries."""

    offsets: np.ndarray
    """For each variable, -64 times the sum of its entries."""

    bounds: np.ndarray
    """The roots, tails and errors, in units of the bytes."""


class Panel(NamedTuple):
    vectors: np.ndarray
    roots: np.ndarray
    sketch: Sketch | None


class PanelScreen:
    """Finds the pairs whose correlation may exceed ``roots[i] * roots[j]``."""

    def __init__(self, source: DenseSource, roots: np.ndarray) -> None:
        self.source = source
        self.roots = roots.astype(np.float32)
        # The worst error of a float32 product of unit vectors, and of rounding its inputs.
        self.margin = float(np.expm1((source.n_samples + 8) * _ROUNDING))
        self.axes = self._choose_axes() if FAST_BYTES else None

    def panel(self, variables: np.ndarray) -> Panel:
        vectors, roots = self.source.vectors(variables, np.float32), self.roots[variables]
        if self.axes is None or not FAST_BYTES:  # A worker may have another processor.
            return Panel(vectors, roots, None)
        return Panel(vectors, roots, self._sketch(vectors, roots, self.axes))

    def pairs(self, left: Panel, right: Panel, limit: int) -> tuple[np.ndarray, ...]:
        return screen_panels(left, right, self.margin, limit, thread_count())

    def _sketch(self, vectors: np.ndarray, roots: np.ndarray, axes: np.ndarray) -> Sketch:
        size, k = len(vectors), len(axes)
        scale, slack = self._scale(k), self._slack(k)
        n_groups, n_steps = -(-size // GROUP_SIZE), -(-k // BYTE_DEPTH)
        rounded = np.zeros((n_groups * GROUP_SIZE, n_steps * BYTE_DEPTH), np.int8)
        bounds = np.zeros((3, len(rounded)), np.float32)
        heads = np.empty((size, k), np.float32)
        multiply_rows(vectors, axes, heads, False, False, thread_count())
        step = CHUNK_ENTRIES // 16 // k
        for top in range(0, size, step):
            part = slice(top, min(top + step, size))
            scaled = heads[part] * np.float32(scale)
            rounded[part, :k] = whole = np.rint(scaled).clip(-_LARGEST_ENTRY, _LARGEST_ENTRY)
            scaled -= whole
            errors = np.sqrt(np.einsum("ij,ij->i", scaled, scaled)) / scale
            bounds[1, part] = scale * self._tails(heads[part])
            bounds[2, part] = scale**2 * (errors + errors**2 / 2 + slack)
        bounds[0, :size] = scale * np.minimum(roots, 1e16)
        words = rounded.view(f"i{BYTE_DEPTH}").reshape(n_groups, GROUP_SIZE, n_steps)
        by_step = np.ascontiguousarray(words.transpose(0, 2, 1)).view(np.int8)
        offsets = -64 * rounded.sum(axis=1, dtype=np.int32)
        return Sketch(by_step, offsets.astype(np.int16), bounds)

    def _slack(self, k: int) -> float:
        """Bounds the error in a product of two heads whose entries are off by ``margin``."""
        return float(4 * np.sqrt(k) * self.margin)

    def _scale(self, k: int) -> float:
        """The factor from a head to bytes. Rounding adds at most ``sqrt(k) / 2`` to its norm."""
        return float((_LARGEST_NORM - np.sqrt(k) / 2) / (1 + self._slack(k)))

    def _tails(self, heads: np.ndarray) -> np.ndarray:
        inside = np.einsum("ij,ij->i", heads, heads)
        return np.sqrt(np.maximum(1 + self._slack(heads.shape[1]) - inside, 0))

    def _choose_axes(self) -> np.ndarray | None:
        """The axes that make a trial set of pairs cheapest, or None if the plain product is."""
        n, size = self.source.n_samples, self.source.size
        if size < max(_MIN_VARIABLES, _MIN_VARIABLES_PER_SAMPLE * n) or n > _MAX_SAMPLES:
            return None
        rng = np.random.default_rng(0)
        shuffled = rng.permutation(size)
        sample = self.source.vectors(np.sort(shuffled[: 16 * n]))
        axes = np.linalg.eigh(sample.T @ sample)[1].T[::-1]

        pilot = shuffled[-2 * _PILOT_VARIABLES :]
        rotated = (self.source.vectors(pilot) @ axes.T).astype(np.float32)
        left, right = slice(_PILOT_VARIABLES), slice(_PILOT_VARIABLES, None)
        roots = self.roots[pilot]
        products = np.zeros((_PILOT_VARIABLES, _PILOT_VARIABLES), np.float32)
        # The cost of a pair for each number of axes, in the time of one multiplication within a
        # float32 matrix product. A pair that passes the bound is computed alone, waiting on memory.
        costs, step, lone_pair = {0: 1.2 * n}, 16 * (1 + n // 256), 16 * n + 3000
        for k in range(step, n + step, step):
            if k / 2 >= min(costs.values()):
                break
            products += rotated[left, k - step : k] @ rotated[right, k - step : k].T
            tails = self._tails(rotated[:, :k])
            bounds = np.abs(products) + np.outer(tails[left], tails[right])
            errors = 2 * (np.sqrt(k / 12) / self._scale(k) + self._slack(k))
            passed = len(exceeding(bounds, roots[left], roots[right], errors)[0])
            costs[min(k, n)] = k / 2 + lone_pair * passed / bounds.size
        k = min(costs, key=costs.__getitem__)
        if not k:
            return None
        # A random basis of their span spreads each head evenly, so that few entries are clipped.
        basis = np.linalg.qr(rng.standard_normal((k, k)))[0]
        return (basis @ axes[:k]).astype(np.float32)
