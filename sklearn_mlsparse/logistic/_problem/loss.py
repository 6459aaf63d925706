"""The weighted log loss as a function of the scores, which are arrays by output and sample.

Two classes have one output. Every formula keeps its relative accuracy where a sample is
classified with near certainty, because separable data is decided there.
"""

import numpy as np

from .binary import BinaryLoss
from .multinomial import MultinomialLoss

Loss = BinaryLoss | MultinomialLoss


def log_loss(classes: np.ndarray, sample_weight: np.ndarray, n_classes: int) -> Loss:
    """The loss for samples of classes ``0, ..., n_classes - 1`` with weights ``sample_weight``."""
    if n_classes == 2:
        return BinaryLoss(classes, sample_weight)
    return MultinomialLoss(classes, sample_weight, n_classes)
