import numpy as np

from .._design.lines import Lines

MOST_SCORES: int

class DenseCopy:
    origin: np.ndarray
    def __init__(
        self,
        *,
        columns: Lines,
        which: np.ndarray,
        origin: np.ndarray,
        max_bytes: int,
        n_threads: int,
    ) -> None: ...

class Tiles:
    order: np.ndarray | slice
    def __init__(
        self,
        *,
        columns: DenseCopy | Lines,
        which: np.ndarray,
        outputs: np.ndarray,
        n_outputs: int,
        n_threads: int,
    ) -> None: ...
    def all_ones(self) -> bool: ...
    def set_curvature(
        self, curvature: np.ndarray, probability: np.ndarray | None, sample_weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]: ...
    def multiply(self, direction: np.ndarray) -> np.ndarray: ...
