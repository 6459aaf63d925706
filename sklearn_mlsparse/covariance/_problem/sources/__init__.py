"""Where the entries of ``S`` come from: dense data, sparse data or a stored matrix.

Each source reads its own kind of input into a ``Covariance``.
"""

from .base import Covariance, Source, submatrix
from .dense import DenseSource
from .matrix import MatrixSource
from .sparse import SparseSource

__all__ = ["Covariance", "DenseSource", "MatrixSource", "Source", "SparseSource", "submatrix"]
