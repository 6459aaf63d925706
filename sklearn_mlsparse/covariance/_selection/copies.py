"""Setting aside the columns that copy or combine others."""

from dataclasses import replace

import numpy as np

from ..._reporting.messages import name_columns, warn
from .._linalg.indexing import from_keys, pair_keys
from .._problem.diagnosis import find_dependence
from .._problem.options import Options
from .._problem.penalty_weights import PenaltyWeights
from .._problem.problem import Problem
from .shared_screen import SharedScreen


def redundant_columns(problem: Problem, options: Options) -> np.ndarray:
    """The columns to set aside, with a warning that names them.

    An edge to one of them has an infinite likelihood, which would decide any criterion.
    """
    screen = SharedScreen(replace(problem.on_correlations(), penalty_weights=None), options)
    screen.cover(0.99 if problem.incomplete is None else screen.alpha_for(problem.size))
    found = find_dependence(problem, screen.pairs, options.budget)
    # A constant column has no correlations, not even with itself.
    involved, redundant = (own[problem.source.entries(own, own) > 0] for own in found)
    if redundant.size:
        warn(
            f"X has an exact linear dependence in {name_columns(involved, problem.names)}, so the "
            f"graph leaves {name_columns(redundant, problem.names)} unconnected. Drop the columns "
            "that copy or combine others."
        )
    return redundant


def without_redundant(problem: Problem, options: Options) -> Problem:
    """The problem in which those columns stay unconnected."""
    if not (redundant := redundant_columns(problem, options)).size:
        return problem
    everyone = np.arange(problem.size)
    if problem.incomplete is None:
        source = problem.source.subset(everyone, np.isin(everyone, redundant, invert=True) * 1.0, 0)
        return replace(problem, source=source)
    # Each E-step reads the data again, so here their pairs are forbidden one by one.
    barred = np.unique(pair_keys(redundant[:, None], everyone))
    weights = problem.penalty_weights
    listed = np.union1d(barred, pair_keys(*weights.listed()[:2])) if weights else barred
    rows, columns = from_keys(listed)
    values = np.where(np.isin(listed, barred), np.inf, weights.at(rows, columns) if weights else 1)
    own, diagonal = rows != columns, weights.diagonal if weights else np.ones(problem.size)
    weights = PenaltyWeights.of_pairs(rows[own], columns[own], values[own], diagonal)
    return replace(problem, penalty_weights=weights)
