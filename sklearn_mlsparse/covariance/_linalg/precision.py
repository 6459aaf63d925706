"""A sparse symmetric matrix as the solvers pass it around."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .pairs import are_summed, sum_pairs, unfold


class Precision(NamedTuple):
    """A diagonal, and each non-zero pair once, in either triangle."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def identity(cls, size: int) -> "Precision":
        return cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.ones(size))

    @classmethod
    def from_sparse(cls, matrix: sp.sparray) -> "Precision":
        by_rows = sp.csr_array(matrix, dtype=np.float64, copy=True)
        by_rows.sum_duplicates()  # In COO form this would sort all of the entries.
        entries = by_rows.tocoo()
        upper = (entries.row < entries.col) & (entries.data != 0)
        rows, columns = entries.row[upper].astype(np.int32), entries.col[upper].astype(np.int32)
        return cls(rows, columns, entries.data[upper], by_rows.diagonal().copy())

    @classmethod
    def summed(
        cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, diagonal: np.ndarray
    ) -> "Precision":
        """From entries that may list a pair several times, in either triangle.

        The result has ``row < column``, and is sorted by column and then by row.
        """
        rows, columns = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
        return cls(*sum_pairs(rows, columns, values, len(diagonal)), diagonal)

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def n_nonzero(self) -> int:
        return self.size + 2 * len(self.values)

    def scaled(self, factor: np.ndarray) -> "Precision":
        """``diag(factor) @ self @ diag(factor)``."""
        values = self.values * factor[self.rows] * factor[self.columns]
        return Precision(self.rows, self.columns, values, self.diagonal * factor * factor)

    def renamed(self, names: np.ndarray) -> "Precision":
        """The matrix in which variable ``i`` has become ``names[i]``, a permutation."""
        diagonal = np.empty(self.size)
        diagonal[names] = self.diagonal
        names = names.astype(np.int32, copy=False)
        return Precision(names[self.rows], names[self.columns], self.values, diagonal)

    def to_dense(self) -> np.ndarray:
        dense = np.diag(self.diagonal)
        dense[self.rows, self.columns] = dense[self.columns, self.rows] = self.values
        return dense

    def to_csr(self) -> sp.csr_array:
        """Both triangles, bit for bit the same, with sorted indices and no stored zeros."""
        in_order = are_summed(self.rows, self.columns, self.values)
        values, index, starts = unfold(*(self if in_order else self.summed(*self)))
        if len(values) < 2**31:  # SciPy wants one type for both.
            starts = starts.astype(np.int32)
        else:
            index = index.astype(np.int64)
        # SciPy's constructor checks the arrays, which takes a sixth of a tiny fit.
        matrix = object.__new__(sp.csr_array)
        vars(matrix).update(vars(_empty_matrix(self.size)))
        matrix.data, matrix.indices, matrix.indptr = values, index, starts
        matrix.has_canonical_format = True
        return matrix


@lru_cache(maxsize=4)
def _empty_matrix(size: int) -> sp.csr_array:
    return sp.csr_array((size, size))


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position
