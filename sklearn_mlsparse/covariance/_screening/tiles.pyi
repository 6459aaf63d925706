from typing import Any

import numpy as np

GROUP_SIZE: int
BYTE_DEPTH: int
FAST_BYTES: bool

def screen_panels(
    left: Any, right: Any, margin: float, limit: int, n_threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
def exceeding(
    matrix: np.ndarray, row_roots: np.ndarray, column_roots: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray]: ...
