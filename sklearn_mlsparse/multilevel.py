"""The multilevel cycle for ``min f(x) + penalty * |x|_1``: Algorithm 1 of the paper.

The cycle knows nothing of ``f``. It asks a :class:`Relaxation` which variables are in play,
nests them into ever smaller sets, and has the relaxation improve ``x`` on each set in turn, from
the smallest to all of the variables.

The paper is E. Treister, J. S. Turek and I. Yavneh, "A multilevel framework for sparse
optimization with application to inverse covariance estimation and logistic regression".
"""

from typing import NamedTuple, Protocol

import numpy as np

__all__ = ["FreeSet", "Relaxation", "build_hierarchy", "multilevel_cycle"]


class FreeSet(NamedTuple):
    """The variables that are non-zero, or whose gradient exceeds their penalty."""

    variables: np.ndarray
    """An integer label for each. The cycle only hands them back."""

    in_support: np.ndarray
    """True where the variable is non-zero now."""

    gradient: np.ndarray
    """The gradient of ``f``. Only its magnitude is used, to rank the variables that are zero."""


class Relaxation(Protocol):
    """A method that holds an iterate ``x`` and can improve it on a subset of the variables."""

    def free_set(self) -> FreeSet:
        """Return the free set, from the most recent gradient over all the variables."""
        ...

    def relax(self, variables: np.ndarray | None, level: int) -> bool:
        """Lower the objective, changing only ``variables``.

        Parameters
        ----------
        variables : ndarray or None
            Labels from :meth:`free_set`, the support among them. None means every variable.
        level : int
            0 for the finest level, where ``variables`` is None, and higher for smaller sets.

        Returns
        -------
        solved : bool
            True if another relaxation on this level would be wasted.
        """
        ...


def build_hierarchy(
    free_set: FreeSet, *, min_size: int = 1, max_size: int | None = None
) -> list[np.ndarray]:
    """Nest the free set into sets that halve, down to the support.

    Each set holds the support, and then the other variables with the largest gradients.

    Parameters
    ----------
    free_set : FreeSet
        The variables to choose from.
    min_size : int, default=1
        The halving also stops at this size, so that an empty support ends it.
    max_size : int, default=None
        The largest set holds no more than this, unless the support or ``min_size`` is larger.

    Returns
    -------
    levels : list of ndarray
        The paper's ``C_1, ..., C_L``, largest first. Each is a prefix of the one before it.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_mlsparse.multilevel import FreeSet, build_hierarchy
    >>> build_hierarchy(FreeSet(np.arange(8), np.arange(8) == 2, np.arange(8.0)))
    [array([2, 7, 6, 5]), array([2, 7]), array([2])]
    """
    variables, in_support, gradient = map(np.asarray, free_set)
    if not (variables.ndim == 1 and variables.shape == in_support.shape == gradient.shape):
        raise ValueError("The three arrays of a FreeSet must be one-dimensional and equally long.")
    if min_size < 1:
        raise ValueError(f"min_size must be at least 1; got {min_size!r}.")
    if not len(variables):
        return []
    in_support = in_support.astype(bool, copy=False)
    support = variables[in_support]
    smallest = min(max(len(support), min_size), len(variables))

    half = (len(variables) + 1) // 2
    sizes = [max(half if max_size is None else min(half, max_size), smallest)]
    while sizes[-1] > smallest:
        sizes.append(max((sizes[-1] + 1) // 2, smallest))

    scores = np.abs(gradient[~in_support])
    others = _largest(scores, sizes[0] - len(support))
    others = others[np.argsort(-scores[others])]
    ranked = np.concatenate([support, variables[~in_support][others]])
    return [ranked[:size] for size in sizes]


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of the ``count`` largest scores and of any that tie with them, in order."""
    if not 0 < count < len(scores):
        return np.arange(min(count, len(scores)))
    return np.flatnonzero(scores >= np.partition(scores, -count)[-count])


def multilevel_cycle(
    relaxation: Relaxation,
    *,
    n_relaxations: int = 1,
    n_coarsest: int = 1,
    min_size: int = 1,
    max_size: int | None = None,
) -> bool:
    """Run one cycle: relax on each level, from the coarsest to all of the variables.

    Parameters
    ----------
    relaxation : Relaxation
        Holds the iterate, and is changed in place.
    n_relaxations : int, default=1
        The most relaxations on each level but the coarsest: the paper's ``nu``.
    n_coarsest : int, default=1
        The most relaxations on the coarsest level: the paper's ``nu_c``.
    min_size : int, default=1
        As in :func:`build_hierarchy`.
    max_size : int, default=None
        As in :func:`build_hierarchy`.

    Returns
    -------
    solved : bool
        What the last relaxation on the finest level returned.
    """
    if min(n_relaxations, n_coarsest) < 1:
        raise ValueError("n_relaxations and n_coarsest must each be at least 1.")
    levels = [None, *build_hierarchy(relaxation.free_set(), min_size=min_size, max_size=max_size)]
    coarsest = len(levels) - 1
    solved = False
    for level in range(coarsest, -1, -1):
        for _ in range(n_coarsest if level == coarsest else n_relaxations):
            solved = relaxation.relax(levels[level], level)
            if solved:
                break
    return bool(solved)
