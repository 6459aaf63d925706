"""Free intercepts, taken out of a Newton step by centring the columns without touching them."""

import numpy as np

from .._design.variable_set import VariableSet


class Centring:
    """The change of variables from each output's intercept ``b`` to ``b + means @ coef``.

    That is the model on columns less their ``means``. Under the means that an output's curvature
    gives, its intercept is uncoupled from its coefficients. Without it, descent would crawl on any
    column whose mean outweighs its spread. If ``means`` is None, nothing changes.
    """

    def __init__(self, variables: VariableSet, means: np.ndarray | None) -> None:
        is_intercept = variables.which < 0
        self.intercepts = np.flatnonzero(is_intercept & (means is not None))
        self.means = np.zeros(len(variables)) if means is None else means * ~is_intercept
        self._outputs = variables.outputs

    def gradient(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient in the centred variables, from that in the model's own."""
        if not len(self.intercepts):
            return gradient
        return gradient - self.means * gradient[self.intercepts][self._outputs]

    def uncentred(self, coef: np.ndarray, start: np.ndarray | float = 0.0) -> np.ndarray:
        """The model's own variables, after a centred step from ``start`` to ``coef``."""
        if not len(self.intercepts):
            return coef
        moved = coef.copy()
        firsts = np.append([0], self.intercepts[:-1] + 1)  # An intercept ends its output's block.
        moved[self.intercepts] -= np.add.reduceat(self.means * (coef - start), firsts)
        return moved
