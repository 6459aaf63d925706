"""The user's choices of how to solve."""

from typing import NamedTuple


class Options(NamedTuple):
    """How to solve."""

    method: str  # "newglmnet" or "cdn"
    acceleration: str | None
    tol: float
    max_iter: int
    seed: int
    mixed: bool  # Whether another relaxation may take newGLMNET's place where it costs less.
