import numpy as np

from .precision import Precision

def with_duality_gap(error_bound: float, gap: float, magnitude: float, epsilon: float) -> float: ...
def certify(
    optimality: float, error_bound: float, max_optimality: float, max_error: float
) -> float: ...
def subgradient(gradient: np.ndarray, values: np.ndarray, penalties: np.ndarray) -> np.ndarray: ...
def measure(
    precision: Precision,
    subgradient: Precision,
    deviations: np.ndarray,
    noise: float,
    n_threads: int,
    error_norms: tuple[float, float] = ...,
    max_residual: float = ...,
) -> tuple[float, float]: ...
