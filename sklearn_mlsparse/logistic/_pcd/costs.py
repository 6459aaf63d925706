"""What PCD-CG costs, by the model in ``_design/costs.pxd``."""

import numpy as np

from .._design.costs import (
    CACHED,
    CACHED_RATE,
    ELEMENT,
    LARGEST_ARRAY,
    PYTHON_OVERHEAD,
    SPARSE_ENTRY,
    row_cost,
)
from .._design.matrix import Design
from .._design.variable_set import VariableSet
from .._newton.policy import ROWS_PER_VARIABLE
from .._newton.step import STEP_PASSES

# Sweeps of each block in a shrinkage step, an even number. More cost time, and save products.
N_SWEEPS = 8


def suits_products(design: Design) -> bool:
    """Whether products cost less than sweeps of descent on the columns, with two classes.

    A sweep runs on one thread. On dense or tall data it also misses the cache, while a product's
    tiles stay in it.
    """
    return not design.sparse or design.n_samples > CACHED


def cheap_variables(design: Design, n_outputs: int) -> float:
    """A number of variables whose products cost less than the rest of a cycle, or 0.

    With many classes, the gradient and the loss cost about as much as a step on an eighth of the
    variables. In tall sparse data the first few columns hold most of the entries, and a step's
    vectors cost as much as its loss once they are a tenth as long.
    """
    if n_outputs > 1:
        return min(design.n_features * n_outputs / 8, design.n_samples / 2)
    return design.n_samples / 10 if design.sparse and suits_products(design) else 0


def product_cost(entries: int, n_scores: int, *, sparse: bool) -> float:
    """Of a product with the Hessian, which uses each entry and each score twice, in the cache."""
    return entries * (SPARSE_ENTRY / 2 if sparse else 2 / CACHED_RATE) + 2 * n_scores


def iteration_cost(variables: VariableSet, float64: bool = False) -> float:
    """Of a product on all the threads, and of the arithmetic on vectors around it."""
    design = variables.design
    n_scores = variables.n_outputs * design.n_samples
    product = product_cost(variables.entries(), n_scores, sparse=design.sparse)
    if float64:  # It reads the columns themselves twice, and works on whole arrays of scores.
        product = 2 * variables.lines.cost(variables.entries()) + ELEMENT * n_scores
    return product / design.n_threads + 5 * ELEMENT * len(variables) + PYTHON_OVERHEAD


def step_cost(variables: VariableSet, n_products: float, float64: bool) -> float:
    """Of a step that takes so many products, with the class blocks if they cost less than those."""
    each, blocks = iteration_cost(variables, float64), block_cost(variables)
    return (n_products + STEP_PASSES) * each + (blocks if blocks < n_products * each else 0)


def rows_for_a_block(size: np.ndarray | int) -> np.ndarray:
    """How many rows to draw. A small block gets as many as cost less than the Python around it."""
    return np.maximum(ROWS_PER_VARIABLE * size, PYTHON_OVERHEAD / ELEMENT / np.maximum(size, 1))


def sweeps_cost(n_entries: float) -> float:
    """Of a shrinkage step under blocks that have this many entries."""
    return N_SWEEPS * n_entries / CACHED_RATE


def block_cost(variables: VariableSet) -> float:
    """Of making the class blocks.

    It is infinite if they would take much memory, or their sweeps the time of three products.
    """
    n_samples = variables.design.n_samples
    sizes = np.bincount(variables.outputs, minlength=variables.n_outputs).astype(np.float64)
    n_entries = float(sizes @ sizes)
    if n_entries > LARGEST_ARRAY or sweeps_cost(n_entries) > 3 * iteration_cost(variables):
        return np.inf
    n_rows = np.minimum(rows_for_a_block(sizes), n_samples)
    return float(n_rows @ row_cost(sizes) + len(sizes) * (PYTHON_OVERHEAD + ELEMENT * n_samples))
