import numpy as np

class Lines:
    values: np.ndarray
    indices: np.ndarray | None
    starts: np.ndarray | None
    stops: np.ndarray | None
    def __init__(
        self,
        values: np.ndarray,
        indices: np.ndarray | None = None,
        starts: np.ndarray | None = None,
        stops: np.ndarray | None = None,
        length: int = 0,
    ) -> None: ...
    def entries(self, which: np.ndarray | None) -> int: ...
    def cost(self, entries: float) -> float: ...
    def dot(
        self, which: np.ndarray | None, vectors: np.ndarray, n_threads: int, spare: int = 0
    ) -> np.ndarray: ...
    def combine(
        self, which: np.ndarray | None, factors: np.ndarray, n_threads: int, spare: int = 0
    ) -> np.ndarray: ...
    def weigh(self, which: np.ndarray | None, vector: np.ndarray, n_threads: int) -> np.ndarray: ...
    def weigh_across(
        self, which: np.ndarray | None, factors: np.ndarray, n_threads: int
    ) -> np.ndarray: ...
    def scaled(
        self, which: np.ndarray, roots: np.ndarray, thinning: float, n_threads: int
    ) -> tuple[Lines, np.ndarray]: ...
