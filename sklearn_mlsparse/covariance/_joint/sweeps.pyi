import numpy as np

class Columns:
    diagonals: np.ndarray
    def __init__(
        self,
        starts: np.ndarray,
        neighbours: np.ndarray,
        coefficients: np.ndarray,
        diagonals: np.ndarray,
        shares: np.ndarray,
        l1_ratio: float,
    ) -> None: ...
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
    def sweep(
        self,
        S: np.ndarray,
        W: np.ndarray,
        gains: np.ndarray,
        omega: float,
        accuracy: float,
        n_threads: int,
    ) -> np.ndarray: ...
