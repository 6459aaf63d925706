import numpy as np

def sweep(
    S: np.ndarray,
    W: np.ndarray,
    gains: np.ndarray,
    shares: np.ndarray,
    counts: np.ndarray,
    sets: np.ndarray,
    x: np.ndarray,
    t: np.ndarray,
    l1_ratio: float,
    omega: float,
    accuracy: float,
    n_threads: int,
) -> np.ndarray | None: ...
