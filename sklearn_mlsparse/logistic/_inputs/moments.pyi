import numpy as np

def add_dense_moments(
    X: np.ndarray,
    shares: np.ndarray,
    origin: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    by_rows: bool,
) -> None: ...
def add_sparse_moments(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    shares: np.ndarray,
    origin: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    nonzero_share: np.ndarray,
    nonzero_count: np.ndarray,
    by_rows: bool,
) -> None: ...
