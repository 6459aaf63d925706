import numpy as np

from .lines import Lines

class Transposer:
    columns: Lines
    places: np.ndarray
    def __init__(self, rows: Lines, n_threads: int) -> None: ...
    def entries(self, features: np.ndarray) -> int: ...
    def fetch(self, features: np.ndarray, n_threads: int) -> np.ndarray: ...
