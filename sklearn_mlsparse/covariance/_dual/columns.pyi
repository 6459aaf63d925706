import numpy as np

from .._linalg.rows import Rows

class Sweeper:
    def __init__(
        self,
        *,
        W: np.ndarray,
        roots: np.ndarray,
        coefs: Rows,
        variances: np.ndarray,
        accuracy: float,
        n_threads: int,
    ) -> None: ...
    def relax(
        self,
        first_row: int,
        S: np.ndarray,
        penalties: np.ndarray | None,
        *,
        omega: float,
        coupling: float,
    ) -> float: ...
