"""The relaxed lasso: blends of a model with its unpenalised refit on its own features."""

import numpy as np

from .._design.matrix import Design
from .._inputs.formulation import Formulation, solving
from .._inputs.training_data import TrainingData
from .._solve.solution import Solution
from .fitting import fit_path
from .models import to_dense, with_coef

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # Of the refit in a blend, as in glmnet.


def refit(data: TrainingData, model: Solution) -> Solution | None:
    """The refit, or None if the model's features separate the classes."""
    used = model.features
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
    coef, columns = to_dense(model), np.append(used, -1)
    with solving(part):
        formulation = Formulation(part, Design(part.X, 1), 1.0, entries_checked=True)
        (fit,) = fit_path(formulation, np.array([np.inf]), start=with_coef(model, coef[:, columns]))
    coef[:, columns] = to_dense(fit)
    return with_coef(fit, coef) if fit.status == "converged" else None
