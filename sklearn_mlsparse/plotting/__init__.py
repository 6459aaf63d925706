"""Displays of fitted models, in scikit-learn's manner. Drawing one needs the extra ``plot``."""

from ._convergence import ConvergenceDisplay
from ._graph import GraphDisplay
from ._intervals import EdgeIntervalDisplay
from ._path import RegularizationPathDisplay
from ._selection import SelectionCurveDisplay
from ._sparsity import SparsityDisplay
from ._stability import StabilityDisplay

__all__ = [
    "ConvergenceDisplay",
    "EdgeIntervalDisplay",
    "GraphDisplay",
    "RegularizationPathDisplay",
    "SelectionCurveDisplay",
    "SparsityDisplay",
    "StabilityDisplay",
]
