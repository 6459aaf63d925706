"""The relaxed lasso: blends of a model with its unpenalised refit on its own features."""

import numpy as np
import scipy.sparse as sp

from .._design.matrix import Design
from .._inputs.formulation import Formulation, solving
from .._inputs.training_data import TrainingData
from .fitting import fit_path

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # Of the refit in a blend, as in glmnet.


def refit(data: TrainingData, model: sp.csr_array) -> sp.csr_array | None:
    """The refit, with the intercepts last, or None if the model's features separate the classes."""
    used = np.unique(model.indices[model.data != 0])
    used = used[used < data.X.shape[1]]
    if not len(used):
        return model
    if len(used) >= np.count_nonzero(data.sample_weight):
        return None
    bounds = None if data.bounds is None else data.bounds[:, used]
    part = data._replace(
        X=data.X[:, used],
        bounds=bounds,
        penalty_weights=None,
        feature_groups=None,
        standardize=False,
    )
    columns = np.append(used, [data.X.shape[1]])
    with solving(part):
        formulation = Formulation(part, Design(part.X, 1), 1.0, entries_checked=True)
        fits = fit_path(formulation, np.array([np.inf]), start=model[:, columns])
    if fits.outcomes.status[0] != "converged":
        return None
    return sp.csr_array((fits.coef.data, columns[fits.coef.indices], fits.coef.indptr), model.shape)
