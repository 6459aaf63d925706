import numpy as np

def moments(
    X: np.ndarray, shares: np.ndarray | None, centre: np.ndarray | None, n_threads: int
) -> tuple[np.ndarray, np.ndarray]: ...
