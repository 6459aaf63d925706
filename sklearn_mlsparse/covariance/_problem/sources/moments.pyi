import numpy as np

def moments(
    X: np.ndarray, shares: np.ndarray | None, mean: np.ndarray, fixed: bool, n_threads: int
) -> np.ndarray: ...
