import numpy as np

def cluster_order(
    starts: np.ndarray, neighbours: np.ndarray, labels: np.ndarray, cluster_size: int
) -> np.ndarray: ...
