import numpy as np

from .._problem.penalty import Penalty

class GramLasso:
    matrix: np.ndarray
    coef: np.ndarray
    slope: np.ndarray
    def __init__(self, penalty: Penalty, size: int) -> None: ...
