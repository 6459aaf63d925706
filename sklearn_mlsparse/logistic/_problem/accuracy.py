"""What rounding allows, and how far an inner iteration goes."""

import numpy as np

ROUNDING = 1e-15  # The error of a float64 sum, as a share of its terms' sizes: a few roundings.
# The share of its diagonal that is added to a Hessian, by bytes in a float: enough to keep it
# positive definite despite rounding. More would slow the steps along nearly collinear columns.
DAMPING = {4: 1e-5, 8: 1e-13}
# The share of the tolerance that a subproblem aims for. The rest is for what it does not see, such
# as the loss's third derivative. Less costs iterations, and more makes checks fail.
MARGIN = 0.8
# Rounds of descent, products with the Hessian or trials of a root, after which a fresh model is the
# better use of a step's time.
MAX_ITERATIONS = 100


def fits_float32(curvatures: np.ndarray) -> bool:
    """Whether float32 sums hold these with all their digits. The kernels drop terms that are
    within ``eps**2`` of underflow, and a sum needs room above it for its own."""
    seen, limits = curvatures[curvatures != 0], np.finfo(np.float32)
    return bool(((seen > limits.tiny / limits.eps**3) & (seen < limits.max * limits.eps)).all())
