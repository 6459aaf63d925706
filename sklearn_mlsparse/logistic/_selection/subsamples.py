"""Stability selection's task: the features that a path selects on half of the rows."""

import numpy as np

from .._inputs.formulation import solving
from .._inputs.training_data import TrainingData
from .fitting import fit_path
from .grid import first_C
from .models import Outcomes
from .shared_data import SharedData

# The path has GRID_LENGTH values, and then cuts the step in which it outgrew ``max_features`` into
# _FINE_STEPS. More of either bring the model nearer to that size, and cost a fit each. Where the
# features have one scale, C grows by 41% in a step and by 4% in a fine one.
GRID_LENGTH = 21
_FINE_STEPS = 8


def check_halvable(data: TrainingData) -> None:
    """Refuse a class that would be missing from a stratified half."""
    lone = data.classes[np.bincount(data.encoded) < 2].tolist()
    if lone:
        raise ValueError(
            f"The class {lone[0]!r} is too small to halve: it has 1 sample, and each half of the "
            "rows needs one. Drop it, or merge it with another class."
        )


def stratified_half(encoded: np.ndarray, seed: int) -> np.ndarray:
    """Half of the rows of each class, rounded down, drawn without replacement."""
    shuffled = np.random.default_rng(seed).permutation(len(encoded))
    by_class, sizes = shuffled[np.argsort(encoded[shuffled], kind="stable")], np.bincount(encoded)
    rank_in_class = np.arange(len(encoded)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return by_class[rank_in_class < np.repeat(sizes // 2, sizes)]


def select_on_half(
    shared: SharedData, seed: int, l1_ratio: float, relative_Cs: np.ndarray, max_features: int
) -> tuple[np.ndarray, Outcomes]:
    """The features of the last model with at most ``max_features``, and how the fits ended.

    ``relative_Cs`` are multiples of the ``C`` at which the model of this half stops being empty.
    """
    data = shared.data
    with solving(data):
        formulation = shared.formulate(l1_ratio, stratified_half(data.encoded, seed))
        Cs = relative_Cs * (first_C(formulation) or 1)
        models = fit_path(formulation, Cs, max_features=max_features)
        outcomes = models.outcomes
        if not models.count:
            return np.empty(0, dtype=np.int64), outcomes
        last = models.one(-1)
        if models.count < len(Cs):
            fine = np.geomspace(Cs[models.count - 1], Cs[models.count], _FINE_STEPS + 1)[1:-1]
            models = fit_path(formulation, fine, start=last, max_features=max_features)
            outcomes = Outcomes.joined([outcomes, models.outcomes])
            last = models.one(-1) if models.count else last
    features = np.unique(last.indices[last.data != 0])
    return features[features < data.X.shape[1]], outcomes
