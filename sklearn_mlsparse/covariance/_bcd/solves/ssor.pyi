import numpy as np

from ..._linalg.rows import Rows

class GlobalSolver:
    extent: float
    def __init__(self, matrix: Rows, scale: np.ndarray) -> None: ...
    def invalidate(self) -> None: ...
    def solve(
        self,
        starts: np.ndarray,
        index: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
        tolerance: float,
        out: np.ndarray,
        n_threads: int,
    ) -> None: ...
