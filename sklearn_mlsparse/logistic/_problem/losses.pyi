import numpy as np

def loss_terms(
    scores: np.ndarray, classes: np.ndarray, sample_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]: ...
