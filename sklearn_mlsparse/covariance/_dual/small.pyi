import numpy as np

class SmallProblem:
    def __init__(
        self,
        correlations: np.ndarray,
        weights: np.ndarray,
        variances: np.ndarray,
        start: np.ndarray | None,
        rule: dict[str, float],
        seed: int,
    ) -> None: ...
    def solve(self, alphas: np.ndarray, traced: bool) -> tuple[np.ndarray, ...]: ...
