import numpy as np

def linear_gain(
    *, coef: np.ndarray, target: np.ndarray, slope: np.ndarray, l1: np.ndarray
) -> float: ...
def slope_and_kinks(
    *, coef: np.ndarray, vector: np.ndarray, slope: np.ndarray, l1: np.ndarray, curvature: float
) -> tuple[float, np.ndarray]: ...
