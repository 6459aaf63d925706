import numpy as np

def solve_batch(
    sizes: np.ndarray,
    S: np.ndarray,
    penalties: np.ndarray,
    deviations: np.ndarray,
    tol: float,
    objective_share: float,
    accuracy: float,
    singular: float,
    max_iter: int,
    n_threads: int,
) -> tuple[np.ndarray, np.ndarray]: ...
