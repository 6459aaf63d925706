"""What PCD-CG costs, in rough nanoseconds. Nothing is timed, so that a fit's bits do not vary."""

import numpy as np

from .._design.matrix import Design
from .._design.variable_set import VariableSet

# Sweeps of each block in a shrinkage step, an even number. More cost time, and save products.
N_SWEEPS = 8
# Rows that a block draws for each of its variables. More cost time, and save products.
_ROWS_PER_VARIABLE = 6
# The most entries in all the blocks together. More serve more fits, and take four bytes each.
_LARGEST_BLOCKS = 1 << 26
# A product on one thread, for each entry of a sparse or a dense column, and for each score.
SPARSE_ENTRY, DENSE_ENTRY, _SCORE = 5.0, 0.2, 3.0
# Samples whose scores and curvatures stay in a core's cache while descent sweeps over them.
_CACHED_SAMPLES = 1 << 15


def suits_products(design: Design, n_outputs: int) -> bool:
    """Whether products cost less than sweeps of coordinate descent on the columns.

    With three or more classes they always do. With two they do on tall sparse data. There a sweep
    runs on one thread, at about 3 ns an entry and as much again for each doubling of the samples
    beyond the cache. It does the work of about two products, which stay in the cache.
    """
    if n_outputs > 1:
        return True
    if not design.sparse or design.n_samples <= 2 * _CACHED_SAMPLES:
        return False
    sweep = 3 * (1 + np.log2(design.n_samples / _CACHED_SAMPLES))
    return bool(2 * SPARSE_ENTRY / design.n_threads < sweep)


def cheap_variables(design: Design, n_outputs: int) -> float:
    """A number of variables whose products cost less than the rest of a cycle, or 0.

    With many classes, the gradient and the loss cost about as much as a step on an eighth of the
    variables. In tall sparse data the first few columns hold most of the entries, and a step's
    vectors cost as much as its loss once they are a tenth as long.
    """
    if n_outputs > 1:
        return min(design.n_features * n_outputs / 8, design.n_samples / 2)
    return design.n_samples / 10 if suits_products(design, 1) else 0


def iteration_cost(variables: VariableSet) -> float:
    """Of a product with the Hessian, and of the arithmetic on vectors around it."""
    design, entries = variables.design, variables.lines.entries(variables.which)
    product = entries * (SPARSE_ENTRY if design.sparse else DENSE_ENTRY)
    product += _SCORE * variables.n_outputs * design.n_samples
    return product / design.n_threads + 50 * len(variables) + 2e5


def rows_for_a_block(size: int | np.ndarray) -> int | np.ndarray:
    """How many rows to draw. A small block gets some more, which cost next to nothing."""
    return _ROWS_PER_VARIABLE * (size + 20)


def block_cost(variables: VariableSet) -> float:
    """Of making the class blocks.

    It is infinite if they would take much memory, or their sweeps the time of three products.
    """
    n_samples = variables.design.n_samples
    sizes = np.bincount(variables.outputs, minlength=variables.n_outputs).astype(np.float64)
    n_entries = sizes @ sizes
    if n_entries > _LARGEST_BLOCKS or 0.1 * N_SWEEPS * n_entries > 3 * iteration_cost(variables):
        return np.inf
    n_rows = np.minimum(rows_for_a_block(sizes), n_samples)
    return float(n_rows @ (sizes * (sizes / 100 + 4)) + len(sizes) * (2e5 + 15 * n_samples))
