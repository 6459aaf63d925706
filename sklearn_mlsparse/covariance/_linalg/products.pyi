import numpy as np

def gather_columns(
    X: np.ndarray,
    variables: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
    n_threads: int,
) -> None: ...
def multiply_rows(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, add: bool, upper: bool, n_threads: int
) -> None: ...
def scale_both_sides(
    matrix: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray, n_threads: int
) -> None: ...
def mirror_upper(matrix: np.ndarray, first: int, n_threads: int) -> None: ...
def multiply_sparse(
    left_starts: np.ndarray,
    samples: np.ndarray,
    left_values: np.ndarray,
    right_starts: np.ndarray,
    variables: np.ndarray,
    right_values: np.ndarray,
    left_mean: np.ndarray,
    right_mean: np.ndarray,
    out: np.ndarray,
    n_threads: int,
) -> None: ...
