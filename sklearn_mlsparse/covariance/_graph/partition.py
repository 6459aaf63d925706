"""Splitting a graph into balanced parts with few edges between them.

A graph is the pattern of a symmetric CSR array with no diagonal and no duplicate entries. METIS
splits it where pymetis is installed, and bisection of a breadth-first ordering does elsewhere.
"""

import os
import sysconfig
from importlib import metadata, util

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .metis import metis_labels

# Importing pymetis would turn the GIL on in a Python that runs without it.
HAS_METIS = (
    os.name == "posix"
    and util.find_spec("pymetis") is not None
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
)
# The fewest vertices in a part that METIS is asked for. With fewer, one of its bisections can leave
# a side empty, and it then prints a complaint on the terminal.
_METIS_MIN_PART = 8


def partitioner() -> str:
    """What splits graphs in this installation."""
    if not HAS_METIS:
        return "SciPy's breadth-first ordering, since pymetis is absent or cannot run here"
    return f"METIS (pymetis {metadata.version('pymetis')})"


def partition(graph: sp.csr_array, n_parts: int, seed: int) -> np.ndarray:
    """Label each vertex with one of ``min(n_parts, n_vertices)`` parts, none of them empty."""
    n_vertices = graph.shape[0]
    n_parts = max(1, min(int(n_parts), n_vertices))
    if _suits_metis(graph, n_parts):
        labels = metis_labels(graph, n_parts, seed, recursive=False)
        if np.bincount(labels, minlength=n_parts).all():
            return labels
    return _split_by_ordering(graph, np.zeros(n_vertices, dtype=np.int32), n_parts)


def bisection_labels(graph: sp.csr_array, depth: int, seed: int) -> np.ndarray:
    """Label each vertex with one of ``2**depth`` parts; ``labels >> k`` is ``k`` bisections up.

    Some parts are empty if there are fewer vertices than parts. ``depth`` is at most 30.
    """
    metis_depth = depth = int(depth)
    while metis_depth and not _suits_metis(graph, 2**metis_depth):
        metis_depth -= 1
    if metis_depth:
        labels = metis_labels(graph, 2**metis_depth, seed, recursive=True)
    else:
        labels = np.zeros(graph.shape[0], dtype=np.int32)
    return _split_by_ordering(graph, labels << (depth - metis_depth), 2 ** (depth - metis_depth))


def _suits_metis(graph: sp.csr_array, n_parts: int) -> bool:
    few_enough = 1 < n_parts <= graph.shape[0] / _METIS_MIN_PART
    return HAS_METIS and graph.nnz > 0 and few_enough


def _split_by_ordering(graph: sp.csr_array, labels: np.ndarray, n_parts: int) -> np.ndarray:
    """Split each part ``k`` into parts ``k`` to ``k + n_parts - 1``, whose sizes are within one.

    Each round orders every part breadth-first and cuts it in two. Slices of a single ordering
    would be thin shells, with most of their edges cut.
    """
    if n_parts == 1 or not len(labels):
        return labels
    rows = np.repeat(np.arange(len(labels), dtype=np.int32), np.diff(graph.indptr))
    columns = graph.indices[: len(rows)]
    # How many parts each vertex's part must still become.
    shares = np.full(len(labels), n_parts)
    while shares.max() > 1:
        inside = labels[rows] == labels[columns]
        rows, columns = rows[inside], columns[inside]
        uncut = sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=graph.shape)
        order = reverse_cuthill_mckee(uncut, symmetric_mode=True)
        order = order[np.argsort(labels[order], kind="stable")]

        _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
        rank = np.arange(len(order)) - np.repeat(starts, sizes)
        share = shares[order]
        lower = share // 2
        upper = rank >= np.repeat(sizes, sizes) * lower // share
        labels[order] += np.where(upper, lower, 0).astype(np.int32)
        shares[order] = np.where(upper, share - lower, lower)
    return labels
