"""The class blocks: a metric for the shrinkage step, which preconditions the conjugate gradients.

That step minimises, or nearly, the model that has the metric in the place of its Hessian. The
penalty here has no L2 term: that is part of the slope and of the diagonal.
"""

from collections.abc import Callable

import numpy as np

from ..._runtime.threads import check_interrupt, team_for
from .._design.costs import parts_for
from .._design.variable_set import VariableSet
from .._newton.gram import add_gram, draw_rows
from .blocks import shrink_in_blocks
from .costs import N_SWEEPS, rows_for_a_block, sweeps_cost
from .hessian import ImplicitHessian

# The share of the Hessian's diagonal that a metric keeps in every direction. More guards against a
# direction that only seems flat, as by chance in a sample of rows, and hides more of a real one.
LEAST_CURVATURE = 0.005


def sampled_block(
    variables: VariableSet,
    hessian: ImplicitHessian,
    diagonal: np.ndarray,
    output: int,
    span: slice,
    random: np.random.Generator,
) -> np.ndarray:
    """One class's block of the Hessian, from rows drawn in proportion to their curvature.

    A row with more than the usual leverage has a higher chance. A few long documents or deeply
    sequenced cells can hold most of the Hessian, and a metric that missed them would be useless.

    Its rows and columns are divided by the roots of the exact ``diagonal``, which it then has. So a
    rare feature that the sample missed is merely uncoupled from the others.
    """
    check_interrupt()
    size, curvature = span.stop - span.start, hessian.point.curvature[output]
    block = np.zeros((size, size), dtype=hessian.dtype)
    leverage = variables.design.leverage
    rates = np.maximum(leverage / (curvature @ leverage), 1 / curvature.sum())
    rates *= rows_for_a_block(size)
    rows, roots = draw_rows(curvature, rates, random.random())
    which, means = variables.which[span], hessian.centring.means[span]
    add_gram(block, variables.lines, which, means, rows, roots, variables.design.n_threads)
    bound = np.maximum(block.diagonal(), np.maximum(diagonal[span], np.finfo(block.dtype).tiny))
    scale = np.sqrt((1 - LEAST_CURVATURE) / bound).astype(block.dtype)
    block *= scale
    block *= scale[:, None]
    np.fill_diagonal(block, 1)
    return block.astype(np.float32, copy=False)


def class_blocks(
    variables: VariableSet,
    hessian: ImplicitHessian,
    diagonal: np.ndarray,
    random: np.random.Generator,
) -> Callable[..., np.ndarray]:
    """The shrinkage step under each class's own block of the Hessian, which copes with correlated
    features. It takes the keywords ``coef``, ``slope`` and ``penalty``."""
    spans = variables.spans()
    blocks = [
        sampled_block(variables, hessian, diagonal, *each, random) for each in enumerate(spans)
    ]
    matrices = np.concatenate(blocks, axis=None)
    n_parts = parts_for(sweeps_cost(len(matrices)), min(variables.design.n_threads, len(spans)))
    bounds = np.array([0] + [span.stop for span in spans], dtype=np.int64)
    fixed = {
        "matrices": matrices,
        "bounds": bounds,
        "scale": np.sqrt(diagonal),
        "n_sweeps": N_SWEEPS,
    }
    return lambda **model: shrink_in_blocks(**fixed, **model, n_threads=team_for(n_parts))
