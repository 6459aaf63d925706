import numpy as np

def spread(
    matrix: np.ndarray, starts: np.ndarray, rows: np.ndarray, values: np.ndarray, n_threads: int
) -> np.ndarray: ...
def hessian_entries(
    V: np.ndarray, W: np.ndarray, starts: np.ndarray, rows: np.ndarray, n_threads: int
) -> np.ndarray: ...
