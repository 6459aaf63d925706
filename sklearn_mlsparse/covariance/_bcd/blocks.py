"""The blocks of BCD-IC: sets of variables with few neighbours outside them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._graph.partition import partition
from .._linalg.indexing import distinct
from .._problem.component import Component
from .solves.halo import BATCH_SIZE

# A hub is a variable with more screened pairs than both limits below. Lower limits make more of the
# small blocks that hubs get, and higher ones leave blocks with very many neighbours.
_HUB_DEGREE = 1000  # In pairs.
_HUB_RATIO = 8  # In multiples of the average variable's pairs.


class Block(NamedTuple):
    """The paper's ``I_j``. The variables are numbered so that each block is a range."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def variables(self) -> np.ndarray:
        return np.arange(self.start, self.stop, dtype=np.int32)

    def holds(self, variables: np.ndarray) -> np.ndarray:
        return (self.start <= variables) & (variables < self.stop)

    def outside(self, variables: np.ndarray) -> np.ndarray:
        """The distinct ``variables`` that are not in the block, sorted."""
        return distinct(variables[~self.holds(variables)])


def hub_free_graph(component: Component) -> tuple[sp.csr_array, np.ndarray]:
    """The graph of the screened pairs without those of hubs, and which variables are hubs."""
    size, pairs = component.size, component.screened_pairs
    degrees = np.bincount(pairs.rows, minlength=size) + np.bincount(pairs.columns, minlength=size)
    hubs = degrees > max(_HUB_DEGREE, _HUB_RATIO * degrees.mean())
    kept = ~(hubs[pairs.rows] | hubs[pairs.columns])
    rows, columns = pairs.rows[kept], pairs.columns[kept]
    ends = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    return sp.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size)), hubs


def make_blocks(component: Component, block_size: int, seed: int) -> tuple[np.ndarray, list[Block]]:
    """An order of the variables, and the blocks that divide it.

    Hubs come last, in blocks of ``BATCH_SIZE``, so that a product with such a block's Hessian is
    one batch of solves and needs no matrix over all of the hubs' neighbours.
    """
    size = component.size
    if size <= block_size:
        return np.arange(size, dtype=np.int64), [Block(0, size)]
    graph, hubs = hub_free_graph(component)
    n_parts = -(-size // block_size)
    labels = partition(graph, n_parts, seed)
    labels[hubs] = n_parts + np.arange(hubs.sum()) // min(BATCH_SIZE, block_size)
    bounds = np.unique(np.append(0, np.cumsum(np.bincount(labels)))).tolist()
    order = np.argsort(labels, kind="stable").astype(np.int64)
    return order, [Block(start, stop) for start, stop in pairwise(bounds)]
