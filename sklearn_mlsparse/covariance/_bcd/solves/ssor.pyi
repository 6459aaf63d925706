from typing import Any

import numpy as np

from ..._linalg.rows import Rows

MODES_PER_GROUP: int

class Triangles:
    dtype: Any
    n_entries: int
    def __init__(self, matrix: Rows, scale: np.ndarray, dtype: Any) -> None: ...
    def multiply(self, vectors: np.ndarray, n_threads: int) -> tuple[np.ndarray, np.ndarray]: ...
    def solve(
        self,
        modes: np.ndarray,
        starts: np.ndarray,
        index: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
        tolerance: float,
        n_threads: int,
    ) -> tuple[np.ndarray, float, int]: ...
