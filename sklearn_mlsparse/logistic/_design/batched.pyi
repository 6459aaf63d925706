import numpy as np

from .lines import Lines

def dot_many(
    lines: Lines, which: np.ndarray | None, vectors: np.ndarray, out: np.ndarray, n_threads: int
) -> None: ...
def combine_many(
    lines: Lines, which: np.ndarray | None, factors: np.ndarray, out: np.ndarray, n_threads: int
) -> None: ...
