import numpy as np

from .working_set import WorkingSet

class MultinomialSet(WorkingSet):
    def __init__(
        self,
        *,
        columns: np.ndarray,
        slots: np.ndarray,
        bounds: np.ndarray,
        has_intercept: bool,
        free_intercept: bool,
        classes: np.ndarray,
        sample_weight: np.ndarray,
        offset: np.ndarray | None,
    ) -> None: ...
