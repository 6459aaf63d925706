import numpy as np

from .._design.lines import Lines

class Descent:
    def __init__(
        self,
        lines: Lines,
        which: np.ndarray,
        outputs: np.ndarray,
        curvature: np.ndarray | None,
        probability: np.ndarray | None,
        terms: np.ndarray,
        coupling: np.ndarray,
        coupled: np.ndarray,
        image: np.ndarray,
        is_matrix: bool,
        seed: int,
    ) -> None: ...
    def sweep(
        self, order: np.ndarray, n_sweeps: int, overshoot: float = 0
    ) -> tuple[float, float]: ...
    def slopes(self, face: np.ndarray) -> np.ndarray: ...
    def move_to(self, weights: np.ndarray) -> None: ...

def logit_terms(signs: np.ndarray, mass: np.ndarray, scores: np.ndarray) -> np.ndarray: ...
def sweep_cdn(
    columns: Lines,
    which: np.ndarray,
    order: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    weights: np.ndarray,
    intercept: int,
    signs: np.ndarray,
    mass: np.ndarray,
    scores: np.ndarray,
    seed: int,
    n_revisits: int = 0,
) -> float: ...
def scan(
    gradient: np.ndarray,
    weights: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    strength: float,
    reach: float,
    labels: np.ndarray,
    ratios: np.ndarray,
) -> tuple[int, int, float]: ...
