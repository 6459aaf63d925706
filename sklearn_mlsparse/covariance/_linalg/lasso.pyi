import numpy as np

def gram_lasso(
    gram: np.ndarray, slope: np.ndarray, penalty: np.ndarray, start: np.ndarray, tolerance: float
) -> np.ndarray | None: ...
