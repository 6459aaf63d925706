import numpy as np

from .._design.lines import Lines

def read_row(columns: Lines, which: np.ndarray, row: int) -> np.ndarray: ...
def draw_rows(
    curvature: np.ndarray, rates: np.ndarray, start: float
) -> tuple[np.ndarray, np.ndarray]: ...
def add_gram(
    gram: np.ndarray,
    columns: Lines,
    which: np.ndarray,
    origin: np.ndarray,
    rows: np.ndarray,
    roots: np.ndarray,
    n_threads: int,
) -> None: ...
def add_signed(
    hessian: np.ndarray,
    targets: np.ndarray,
    gram: np.ndarray,
    sources: np.ndarray,
    signs: np.ndarray,
) -> None: ...
