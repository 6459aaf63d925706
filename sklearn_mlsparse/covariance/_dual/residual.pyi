from typing import Any

import numpy as np

def measure(
    S: np.ndarray,
    roots: np.ndarray,
    penalties: np.ndarray | None,
    deviations: np.ndarray,
    precision: Any,
    upper: np.ndarray,
    order: np.ndarray,
    n_threads: int,
) -> tuple[float, float, float]: ...
