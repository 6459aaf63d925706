import numpy as np

BLOCK_MULTIPLE: int

def replay(
    W: np.ndarray,
    *,
    top: int,
    starts: np.ndarray,
    index: np.ndarray,
    coefs: np.ndarray,
    pin_starts: np.ndarray,
    pin_columns: np.ndarray,
    pin_values: np.ndarray,
    omega: float,
    n_threads: int,
) -> float: ...
