from typing import Any

import numpy as np

from ..._linalg.rows import Rows

BATCH_SIZE: int
ROW_WORK: int

class Breakdown(ArithmeticError): ...

class HaloSolver:
    work: float
    extent: float
    def __init__(self, matrix: Rows, scale: np.ndarray, n_workers: int) -> None: ...
    def solve(
        self,
        starts: np.ndarray,
        index: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
        tolerance: float,
        dtype: Any,
        n_threads: int,
        extend: bool,
        skip: tuple[int, int],
    ) -> tuple[np.ndarray, np.ndarray]: ...
    def take_overlap(self) -> int: ...
    def log_determinant(self, tolerance: float, n_threads: int) -> float: ...
