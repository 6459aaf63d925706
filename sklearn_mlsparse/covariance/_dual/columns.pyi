import numpy as np

from .._linalg.rows import Rows

CHUNK_SIZE: int

def sweep(
    S: np.ndarray,
    roots: np.ndarray,
    penalties: np.ndarray | None,
    W: np.ndarray,
    coefs: Rows,
    variances: np.ndarray,
    firsts: np.ndarray,
    omega: float,
    accuracy: float,
    noise: float,
    width: int,
    n_threads: int,
) -> float: ...
