import numpy as np

from .._problem.penalty import Penalty
from .working_set import WorkingSet

def assess_run(
    *,
    penalty: Penalty,
    strengths: np.ndarray,
    coefs: np.ndarray,
    gradients: np.ndarray,
    losses: np.ndarray,
    odds: np.ndarray,
) -> np.ndarray: ...

class NewtonLoop:
    n_passes: int
    n_hessians: int
    def __init__(
        self,
        *,
        data: WorkingSet,
        penalty: Penalty,
        coef: np.ndarray,
        gap_share: float,
        max_steps: int,
        hessian_cost: float,
        rows_per_variable: float,
        rounding: float,
    ) -> None: ...
    def run(
        self,
        *,
        strengths: np.ndarray,
        violation_goals: np.ndarray,
        aheads: np.ndarray,
        earlier_coef: np.ndarray,
        earlier_gradient: np.ndarray,
        max_features: int,
        coefs: np.ndarray,
        residuals: np.ndarray,
        losses: np.ndarray,
        odds: np.ndarray,
        n_steps: np.ndarray,
    ) -> int: ...
