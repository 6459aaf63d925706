import numpy as np

from .._design.lines import Lines
from .._newton.sparse_gram import SparseGram
from .working_set import WorkingSet

class BinarySet(WorkingSet):
    def __init__(
        self,
        *,
        columns: Lines,
        which: np.ndarray,
        free_intercept: bool,
        signs: np.ndarray,
        sample_weight: np.ndarray,
        offset: np.ndarray | None,
        unpenalised: np.ndarray,
        unpenalised_columns: np.ndarray,
        unpenalised_origins: np.ndarray,
        sparse_gram: SparseGram | None,
        origin: np.ndarray,
        n_threads: int,
    ) -> None: ...
