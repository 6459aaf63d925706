"""The columns without a penalty, to which a dual point must be orthogonal."""

from typing import NamedTuple

import numpy as np

from .._design.matrix import Design
from .._design.variable_set import VariableSet
from .loss import Loss

# The most flops that a projection on unpenalised features may cost. Beyond it there is no proof.
_PROJECTION_FLOPS = 4e9


class UnpenalisedColumns(NamedTuple):
    """Dense copies of them, a free intercept's last."""

    features: np.ndarray
    columns: np.ndarray  # By feature and sample, less ``origins``.
    origins: np.ndarray  # With a free intercept, medians: a large mean would cost digits.
    complete: bool  # If not, the features were too many, and only the intercept is here.

    @classmethod
    def of(cls, design: Design, loss: Loss, features: np.ndarray) -> "UnpenalisedColumns":
        """Copy these increasing features out of the design."""
        n_real = int(features.searchsorted(design.n_features))
        size = len(features) * loss.n_outputs
        complete = not n_real or (design.n_samples + size) * size**2 <= _PROJECTION_FLOPS
        if not complete:
            features, n_real = features[n_real:], 0
        columns, origins = np.ones((len(features), design.n_samples)), np.zeros(len(features))
        if n_real:
            columns[:n_real] = VariableSet(design, 1, features[:n_real]).dense_columns()[0]
            if len(features) > n_real:
                weighted = loss.sample_weight > 0
                origins[:n_real] = np.median(columns[:n_real, weighted], axis=1)
                columns -= origins[:, None]
        return cls(features, columns, origins, complete)
