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


def partition(
    graph: sp.csr_array, n_parts: int, seed: int, *, recursive: bool = False
) -> np.ndarray:
    """Label each vertex with one of ``min(n_parts, n_vertices)`` parts, none of them empty.

    If ``recursive``, and the parts are a power of 2, ``labels >> k`` is ``k`` bisections up.
    """
    n_vertices = graph.shape[0]
    n_parts = max(1, min(int(n_parts), n_vertices))
    if HAS_METIS and graph.nnz and 1 < n_parts <= n_vertices / _METIS_MIN_PART:
        labels = metis_labels(graph, n_parts, seed, recursive)
        if np.bincount(labels, minlength=n_parts).all():
            return labels
    return _bisect(graph, n_parts)


def _bisect(graph: sp.csr_array, n_parts: int) -> np.ndarray:
    """Cut a breadth-first ordering in two, and each side in turn. Sizes are within one.

    Slices of a single ordering would be thin shells, with most of their edges cut.
    """
    labels = np.zeros(graph.shape[0], dtype=np.int32)
    if n_parts > 1:
        order, half = reverse_cuthill_mckee(graph, symmetric_mode=True), n_parts // 2
        lower, upper = np.split(order, [len(order) * half // n_parts])
        labels[lower] = _bisect(graph[lower][:, lower], half)
        labels[upper] = half + _bisect(graph[upper][:, upper], n_parts - half)
    return labels
