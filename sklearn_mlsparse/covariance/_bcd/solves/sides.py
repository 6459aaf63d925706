"""Sparse right-hand sides, and where their solutions' rows are kept."""

from typing import NamedTuple

import numpy as np

from .halo import BATCH_SIZE


class Sides(NamedTuple):
    """Right-hand sides, as the columns of a CSC matrix."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    @classmethod
    def units(cls, variables: np.ndarray) -> "Sides":
        """Columns of the identity, whose solutions are columns of ``W``."""
        count = len(variables)
        return cls(np.arange(count + 1, dtype=np.int64), variables, np.ones(count))


def padded(count: int) -> int:
    """``count`` rounded up to whole batches."""
    return -(-count // BATCH_SIZE) * BATCH_SIZE


def positions(variables: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The index of each of ``variables`` in ``among``, which holds every one of them once."""
    position = np.empty(among.max() + 1, np.int32)
    position[among] = np.arange(len(among), dtype=np.int32)
    return position[variables]
