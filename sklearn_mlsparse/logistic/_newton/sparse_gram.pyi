import numpy as np

from .._design.lines import Lines

def count_pairs(entries: int, n_samples: int) -> float: ...

class SparseGram:
    def __init__(
        self, columns: Lines, which: np.ndarray, origin: np.ndarray, n_threads: int
    ) -> None: ...
    def gram(self, weights: np.ndarray) -> np.ndarray: ...
