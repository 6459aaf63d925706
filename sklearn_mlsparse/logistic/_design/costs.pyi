from typing import TypeVar

import numpy as np

_Width = TypeVar("_Width", float, np.ndarray)

BAND: int
CACHED: int
SPARSE_ENTRY: int
ELEMENT: int
CACHED_RATE: int
GEMM_RATE: int
PYTHON_OVERHEAD: int
STEP_OVERHEAD: int
THREAD_WORK: int
LARGEST_ARRAY: int

def parts_for(cost: float, n_threads: int) -> int: ...
def gemm_cost(n_vectors: float) -> float: ...
def row_cost(width: _Width) -> _Width: ...
def cholesky_cost(size: float) -> float: ...
