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
        may_repeat: bool = False,
    ) -> None: ...
    def entries(self, which: np.ndarray | None) -> int: ...
    def dot(
        self, which: np.ndarray | None, vectors: np.ndarray, out: np.ndarray, n_threads: int
    ) -> None: ...
    def combine(
        self, which: np.ndarray | None, factors: np.ndarray, out: np.ndarray, n_threads: int
    ) -> None: ...
    def weigh(self, which: np.ndarray, vector: np.ndarray, n_threads: int) -> np.ndarray: ...
    def combine_squares(
        self, which: np.ndarray, factors: np.ndarray, n_threads: int
    ) -> np.ndarray: ...
    def scaled(
        self, which: np.ndarray, roots: np.ndarray, thinning: float, n_threads: int
    ) -> tuple[Lines, np.ndarray]: ...
    def copy_across(
        self, positions: np.ndarray, store: Lines, slots: np.ndarray, n_threads: int
    ) -> None: ...

class Transposer:
    columns: Lines
    places: np.ndarray
    def __init__(self, rows: Lines, n_threads: int) -> None: ...
    def entries(self, features: np.ndarray) -> int: ...
    def fetch(self, features: np.ndarray, n_threads: int) -> np.ndarray: ...
