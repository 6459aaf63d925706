import numpy as np

def allowed_gap(objective: float, tol: float) -> float: ...
def certify(optimality: float, gap: float, objective: float, tol: float) -> bool: ...
def scan(
    *,
    gradient: np.ndarray,
    coef: np.ndarray,
    penalty: tuple,
    strength: float,
    near: float,
) -> tuple[np.ndarray, np.ndarray, int, float]: ...
def scaled_gap(
    *, penalty: tuple, coef: np.ndarray, gradient: np.ndarray, loss: float, odds: float
) -> tuple[float, float]: ...
