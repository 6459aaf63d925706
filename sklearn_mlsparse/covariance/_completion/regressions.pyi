import numpy as np

def sweep(
    W: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    coefs: np.ndarray,
    variances: np.ndarray,
    *,
    omega: float,
    least_variance: float,
) -> tuple[float, int]: ...
