import numpy as np

from .._design.lines import Lines
from .._problem.point import Point

MOST_SCORES: int

class DenseCopy:
    origin: np.ndarray
    def __init__(
        self, columns: Lines, which: np.ndarray, origin: np.ndarray, max_bytes: int, n_threads: int
    ) -> None: ...

class Tiles:
    order: np.ndarray | slice
    sums: np.ndarray
    squares: np.ndarray
    def __init__(
        self,
        columns: DenseCopy | Lines,
        which: np.ndarray,
        outputs: np.ndarray,
        point: Point,
        sample_weight: np.ndarray,
        n_threads: int,
    ) -> None: ...
    def multiply(self, direction: np.ndarray) -> np.ndarray: ...
