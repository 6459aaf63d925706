"""The user's choices of how to solve, and the margin that every schedule keeps."""

from typing import NamedTuple

# The share of the allowed gap that a subproblem aims for. The rest is for what it does not see,
# such as the loss's third derivative. Less costs iterations, and more makes checks fail.
MARGIN = 0.8


class Options(NamedTuple):
    """How to solve."""

    method: str  # "newglmnet" or "cdn"
    acceleration: str | None
    tol: float
    max_iter: int
    seed: int
    mixed: bool  # Whether another relaxation may take newGLMNET's place where it costs less.
