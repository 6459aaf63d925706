"""The blocks of BCD-IC: sets of columns with few neighbours outside them."""

import numpy as np
import scipy.sparse as sp

from .._graph.clusters import cluster_order
from .._graph.partition import partition
from .._problem.component import Component
from .halo import BATCH_SIZE

_HUB_DEGREE = 1000  # A hub has more screened pairs than this,
_HUB_RATIO = 8  # and this many times as many as the average variable.


def hub_free_graph(component: Component) -> tuple[sp.csr_array, np.ndarray]:
    """The graph of the screened pairs without those of hubs, and which variables are hubs."""
    size, rows, columns = (
        component.size,
        component.screened_pairs.rows,
        component.screened_pairs.columns,
    )
    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    hubs = degrees > max(_HUB_DEGREE, _HUB_RATIO * degrees.mean())
    kept = ~(hubs[rows] | hubs[columns])
    rows, columns = rows[kept], columns[kept]
    ends = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    return sp.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size)), hubs


def make_blocks(component: Component, block_size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """An order of the variables, and the bounds of the blocks in it.

    Hubs come last, in blocks of one batch, where a Hessian product is a single solve.
    """
    size = component.size
    if size <= block_size:
        return np.arange(size), np.array([0, size])
    graph, hubs = hub_free_graph(component)
    n_parts = -(-size // block_size)
    labels = partition(graph, n_parts, seed)
    labels[hubs] = n_parts + np.arange(hubs.sum()) // min(BATCH_SIZE, block_size)
    starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    order = cluster_order(starts, neighbours, labels, BATCH_SIZE)
    return order, np.unique(np.append(0, np.cumsum(np.bincount(labels))))
