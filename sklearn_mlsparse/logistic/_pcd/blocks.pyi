import numpy as np

from .._problem.penalty import Penalty

def shrink_in_blocks(
    *,
    matrices: np.ndarray,
    bounds: np.ndarray,
    scale: np.ndarray,
    coef: np.ndarray,
    slope: np.ndarray,
    penalty: Penalty,
    n_sweeps: int,
    n_threads: int,
) -> np.ndarray: ...
