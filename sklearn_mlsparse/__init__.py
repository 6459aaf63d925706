"""Multilevel solvers for the graphical lasso and L1 logistic regression."""

from ._about import show_versions
from .covariance._bootstrap import bootstrap_edges
from .covariance._criterion import MultilevelGraphicalLassoIC
from .covariance._edge_tests import compare_networks, edge_tests
from .covariance._estimator import MultilevelGraphicalLasso, graphical_lasso
from .covariance._factors import FactorGraphicalLasso
from .covariance._joint.estimator import JointGraphicalLasso
from .covariance._joint.search import JointGraphicalLassoCV
from .covariance._path import graphical_lasso_path
from .covariance._ranks import RankTransformer
from .covariance._search import MultilevelGraphicalLassoCV
from .covariance._stars import MultilevelGraphicalLassoStARS
from .logistic._estimator import MultilevelL1LogisticRegression
from .logistic._path import logistic_path
from .logistic._search import MultilevelL1LogisticRegressionCV
from .logistic._stability import StabilitySelector

__version__ = "0.1.0"

__all__ = [
    "FactorGraphicalLasso",
    "JointGraphicalLasso",
    "JointGraphicalLassoCV",
    "MultilevelGraphicalLasso",
    "MultilevelGraphicalLassoCV",
    "MultilevelGraphicalLassoIC",
    "MultilevelGraphicalLassoStARS",
    "MultilevelL1LogisticRegression",
    "MultilevelL1LogisticRegressionCV",
    "RankTransformer",
    "StabilitySelector",
    "bootstrap_edges",
    "compare_networks",
    "edge_tests",
    "graphical_lasso",
    "graphical_lasso_path",
    "logistic_path",
    "show_versions",
]
