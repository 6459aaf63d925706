import numpy as np

def gram_lasso(
    gram: np.ndarray,
    slope: np.ndarray,
    penalty: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    lower: np.ndarray | None = None,
    upper: np.ndarray | None = None,
) -> tuple[np.ndarray, float] | None: ...
