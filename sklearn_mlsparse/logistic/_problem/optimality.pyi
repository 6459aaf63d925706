import numpy as np

from .penalty import Penalty

def scan(
    *,
    gradient: np.ndarray,
    coef: np.ndarray,
    penalty: Penalty,
    strength: float,
    near: float,
    labels: np.ndarray,
    ratios: np.ndarray,
) -> tuple[int, int, float]: ...
