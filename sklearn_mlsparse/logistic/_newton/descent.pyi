import numpy as np

from .._design.lines import Lines
from .._problem.penalty import Penalty

class Descent:
    def __init__(
        self,
        *,
        lines: Lines,
        which: np.ndarray,
        curvature: np.ndarray | None,
        is_matrix: bool,
        start: np.ndarray,
        gradient: np.ndarray,
        ridge: np.ndarray,
        diagonal: np.ndarray,
        penalty: Penalty,
        coupling: np.ndarray,
        coef: np.ndarray,
        gains: np.ndarray,
        coupled: np.ndarray,
        image: np.ndarray,
        seed: int,
    ) -> None: ...
    def sweep(self, order: np.ndarray) -> float: ...
    def move_to(self, coef: np.ndarray) -> None: ...
