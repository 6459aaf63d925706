"""The models of a path, held in a few arrays so that no step costs time for each of them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


def count_features(coef: sp.csr_array, n_outputs: int) -> np.ndarray:
    """How many columns each model uses, in a matrix with ``n_outputs`` rows for each."""
    used = (coef != 0).astype(np.int32)
    shape = coef.shape[0] // n_outputs, coef.shape[1]
    merged = sp.csr_array((used.data, used.indices, used.indptr[::n_outputs].copy()), shape)
    merged.sum_duplicates()
    return np.diff(merged.indptr)


class Outcomes(NamedTuple):
    """How each of some fits ended."""

    status: np.ndarray
    optimality: np.ndarray
    error_bound: np.ndarray
    n_iter: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        """Those of all the parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, positions: np.ndarray) -> "Outcomes":
        """Those of some of the fits."""
        return Outcomes(*(field[positions] for field in self))


class Models(NamedTuple):
    """Fitted models, one below another in a sparse matrix."""

    coef: sp.csr_array  # A row for each model and output. The last column holds the intercepts.
    n_outputs: int
    outcomes: Outcomes

    @property
    def count(self) -> int:  # type: ignore[override]
        """How many models there are."""
        return len(self.outcomes.status)

    @classmethod
    def joined(cls, parts: Sequence["Models"]) -> "Models":
        """Those of all the parts, in order."""
        if len(parts) == 1:
            return parts[0]
        coef = sp.csr_array(sp.vstack([part.coef for part in parts], format="csr"))
        return cls(coef, parts[0].n_outputs, Outcomes.joined([part.outcomes for part in parts]))

    def take(self, positions: np.ndarray) -> "Models":
        """Some of the models."""
        rows = (positions[:, None] * self.n_outputs + np.arange(self.n_outputs)).ravel()
        return Models(self.coef[rows], self.n_outputs, self.outcomes.take(positions))

    def one(self, position: int) -> sp.csr_array:
        """The rows of one model."""
        first = position % self.count * self.n_outputs
        return self.coef[first : first + self.n_outputs]

    def split(self) -> tuple[list[sp.csr_array], np.ndarray]:
        """A matrix of coefficients for each model, and the intercepts with a row for each model."""
        coef, width = self.coef, self.coef.shape[1] - 1
        is_intercept = coef.indices == width
        n_before = np.append(0, is_intercept.cumsum())[coef.indptr]  # Intercepts before each row.
        intercepts = np.zeros(coef.shape[0])
        intercepts[np.diff(n_before) > 0] = coef.data[is_intercept]
        values, columns = coef.data[~is_intercept], coef.indices[~is_intercept]
        starts = (coef.indptr - n_before).astype(columns.dtype)
        ends = starts[:: self.n_outputs]  # Of each model's entries.
        indptrs = np.zeros((self.count, self.n_outputs + 1), dtype=columns.dtype)
        indptrs[:, 1:] = starts[1:].reshape(-1, self.n_outputs) - ends[:-1, None]

        # SciPy's constructor checks its arguments, which takes longer than a small fit. Each matrix
        # is instead a copy of an empty one, given its own part of the arrays.
        empty, matrices = vars(sp.csr_array((self.n_outputs, width))), []
        for (start, end), indptr in zip(pairwise(ends.tolist()), indptrs, strict=True):
            matrix = object.__new__(sp.csr_array)
            vars(matrix).update(empty)
            matrix.data, matrix.indices, matrix.indptr = (
                values[start:end],
                columns[start:end],
                indptr,
            )
            matrices.append(matrix)
        return matrices, intercepts.reshape(-1, self.n_outputs)
