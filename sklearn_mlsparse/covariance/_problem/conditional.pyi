import numpy as np

class NotDefiniteError(ValueError): ...

def condition_rows(
    centred: np.ndarray,
    shares: np.ndarray,
    starts: np.ndarray,
    index: np.ndarray,
    values: np.ndarray,
    logdets: np.ndarray,
    keys: np.ndarray,
    covariances: np.ndarray,
) -> int: ...
