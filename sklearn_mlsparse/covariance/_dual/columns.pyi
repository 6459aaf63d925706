import numpy as np

from .._linalg.rows import Rows

CHUNK_SIZE: int

def better_omega(omega: float, rate: float) -> float: ...

class Sweeper:
    def __init__(
        self,
        *,
        W: np.ndarray,
        roots: np.ndarray,
        coefs: Rows,
        variances: np.ndarray,
        accuracy: float,
        width: int,
    ) -> None: ...
    def relax(
        self,
        first_row: int,
        S: np.ndarray,
        penalties: np.ndarray | None,
        *,
        omega: float,
        n_threads: int,
    ) -> float: ...
    def solve_lassos(
        self, first_row: int, S: np.ndarray, penalties: np.ndarray | None, *, n_threads: int
    ) -> bool: ...
