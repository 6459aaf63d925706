import numpy as np

def minimum_degree(
    size: int, rows: np.ndarray, columns: np.ndarray, max_entries: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
def factorise(
    matrix_starts: np.ndarray,
    matrix_index: np.ndarray,
    matrix_values: np.ndarray,
    diagonal: np.ndarray,
    starts: np.ndarray,
    index: np.ndarray,
    factor: np.ndarray,
    pivots: np.ndarray,
    out: np.ndarray,
) -> bool: ...
def invert_corner(matrix: np.ndarray, first: int, n_threads: int, invert: bool = ...) -> float: ...
def extend_inverse(
    Z: np.ndarray,
    starts: np.ndarray,
    index: np.ndarray,
    factor: np.ndarray,
    pivots: np.ndarray,
    n_threads: int,
) -> None: ...
def permute(matrix: np.ndarray, position: np.ndarray, n_threads: int) -> None: ...
