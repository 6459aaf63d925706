import numpy as np

from .._design.lines import Lines
from .._problem.penalty import Penalty

def sweep_cdn(
    *,
    columns: Lines,
    which: np.ndarray,
    order: np.ndarray,
    penalty: Penalty,
    coef: np.ndarray,
    intercept: int,
    signs: np.ndarray,
    sample_weight: np.ndarray,
    scores: np.ndarray,
    seed: int,
    n_revisits: int = 0,
) -> float: ...
