"""The solver's models as the arrays that users and scorers take."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._solve.solution import Solution


def to_dense(model: Solution) -> np.ndarray:
    """The coefficients by output and feature, with the intercepts last."""
    coef = np.zeros(model.shape)
    coef.ravel()[model.labels] = model.values
    return coef


def with_coef(model: Solution, coef: np.ndarray) -> Solution:
    """``model`` with other coefficients, which are laid out as by :func:`to_dense`."""
    labels = np.flatnonzero(coef)
    return model._replace(labels=labels, values=coef.ravel()[labels], shape=coef.shape)


def stack(models: Sequence[Solution]) -> sp.csr_array:
    """The models, one below another. The last column holds the intercepts."""
    n_outputs, width = models[0].shape
    rows, columns = np.divmod(np.concatenate([model.labels for model in models]), width)
    rows += np.repeat(np.arange(len(models)) * n_outputs, [len(model.labels) for model in models])
    index = np.int32 if max(width, len(rows)) < 2**31 else np.int64
    starts = rows.searchsorted(np.arange(len(models) * n_outputs + 1)).astype(index)
    values = np.concatenate([model.values for model in models])
    return sp.csr_array((values, columns.astype(index), starts), (len(starts) - 1, width))


def split(models: Sequence[Solution], n_outputs: int) -> tuple[list[sp.csr_array], np.ndarray]:
    """A matrix of coefficients for each model, and the intercepts with a row for each model."""
    if not models:
        return [], np.empty((0, n_outputs))
    both = stack(models)
    coef, intercepts = both[:, :-1], both[:, -1:].toarray().reshape(-1, n_outputs)
    # SciPy's constructor checks its arguments, which takes longer than a small fit. Each matrix
    # is instead a copy of an empty one, given its own part of the arrays.
    empty, matrices = vars(sp.csr_array((n_outputs, coef.shape[1]))), []
    for first in range(0, coef.shape[0], n_outputs):
        starts, matrix = coef.indptr[first : first + n_outputs + 1], object.__new__(sp.csr_array)
        own = slice(starts[0], starts[-1])
        vars(matrix).update(
            empty, data=coef.data[own], indices=coef.indices[own], indptr=starts - own.start
        )
        matrices.append(matrix)
    return matrices, intercepts
