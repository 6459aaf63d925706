import numpy as np

class SmallProblems:
    def __init__(
        self,
        *,
        sizes: np.ndarray,
        correlations: np.ndarray,
        weights: np.ndarray,
        variances: np.ndarray,
        start: np.ndarray | None,
        rule: dict[str, float],
        n_threads: int,
    ) -> None: ...
    def solve(
        self, alphas: np.ndarray, traced: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

def packed_entries(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
