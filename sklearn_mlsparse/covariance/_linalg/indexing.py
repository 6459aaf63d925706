"""Pairs of indices as sortable keys, and the size of a temporary array."""

import numpy as np

CHUNK_ENTRIES = 1 << 20
"""Entries in a temporary array of data. More would cost memory, and fewer would cost calls."""


def keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Integers that sort entries by column, and then by row."""
    return columns.astype(np.int64) << 32 | rows


def pair_keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The keys of unordered pairs: those of their entries above the diagonal."""
    return keys(np.minimum(rows, columns), np.maximum(rows, columns))


def from_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (keys & 0xFFFFFFFF).astype(np.int32), (keys >> 32).astype(np.int32)


def distinct(values: np.ndarray) -> np.ndarray:
    """``np.unique``, which hashes in recent NumPy and is then several times slower than this."""
    values = np.sort(values)
    first = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=first[1:])
    return values[first]
