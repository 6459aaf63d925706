"""A covariance plus a sparse matrix, which is what the E-step gives where entries are missing."""

import numpy as np
import scipy.sparse as sp

from .base import Covariance, Source, inverse_deviations
from .matrix import MatrixSource


class CorrectedSource(Source):
    """``base + correction``."""

    def __init__(self, base: Source, correction: sp.csr_array) -> None:
        self.base, self.correction, self.size = base, correction, base.size

    def fill(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        self.base.fill(rows, columns, out)
        part = self.correction[rows][:, columns].tocoo()
        out[part.row, part.col] += part.data

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.zeros(0)
        return self.base.entries(rows, columns) + np.ravel(self.correction[rows, columns])

    def subset(self, variables: np.ndarray, factor: np.ndarray, spare_bytes: float) -> Source:
        correction = _scaled(self.correction[variables][:, variables], factor)
        return CorrectedSource(self.base.subset(variables, factor, spare_bytes), correction)


def corrected(
    covariance: Covariance, correction: np.ndarray | sp.sparray, keep: bool
) -> Covariance:
    """Add a positive semi-definite matrix, or a diagonal. With ``keep``, the sum is stored."""
    source, own, location = covariance
    if correction.ndim == 1:
        correction = np.diag(correction) if keep else sp.diags_array(correction)
    variances = own + correction.diagonal()
    scale = inverse_deviations(variances)
    factor = np.sqrt(own) * scale
    if keep:
        S = np.outer(scale, scale)
        S *= correction if isinstance(correction, np.ndarray) else correction.toarray()
        S += source.full() * np.outer(factor, factor)
        return Covariance(MatrixSource(S), variances, location)
    base = source.subset(np.arange(source.size, dtype=np.int64), factor, 0)
    return Covariance(
        CorrectedSource(base, _scaled(sp.csr_array(correction), scale)), variances, location
    )


def _scaled(matrix: sp.csr_array, factor: np.ndarray) -> sp.csr_array:
    factors = np.repeat(factor, np.diff(matrix.indptr)) * factor[matrix.indices]
    arrays = matrix.data * factors, matrix.indices, matrix.indptr
    return sp.csr_array(arrays, matrix.shape).sorted_indices()
