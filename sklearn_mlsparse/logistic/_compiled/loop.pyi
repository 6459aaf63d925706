import numpy as np

from .._problem.penalty import Penalty
from .working_set import WorkingSet

def certify_run(
    *,
    penalty: Penalty,
    strengths: np.ndarray,
    references: np.ndarray,
    tol: float,
    coefs: np.ndarray,
    gradients: np.ndarray,
    losses: np.ndarray,
    odds: np.ndarray,
) -> list[tuple[float, float]]: ...

class NewtonLoop:
    def __init__(
        self,
        *,
        data: WorkingSet,
        penalty: Penalty,
        coef: np.ndarray,
        tol: float,
        max_steps: int,
        hessian_cost: float,
        rows_per_variable: float,
        rounding: float,
    ) -> None: ...
    def run(
        self,
        *,
        strengths: np.ndarray,
        references: np.ndarray,
        step_ratios: np.ndarray,
        coefs: np.ndarray,
        residuals: np.ndarray,
        losses: np.ndarray,
        odds: np.ndarray,
        n_steps: np.ndarray,
    ) -> int: ...
