"""Solving one component, with the solver that its size, shape and memory call for."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._reporting.progress import progress
from .._bcd.blocks import hub_free_graph
from .._bcd.solver import has_local_inverse, solve_bcd
from .._dual.feasibility import feasible_start
from .._dual.shortcuts import least_bytes
from .._dual.solver import invert_covariance, solve_dual
from .._linalg.indexing import distinct
from .._problem.budget import PAIR_BYTES, dense_bytes, require_memory
from .._problem.component import SINGULAR, Component, Solution, UnboundedError
from .._problem.options import Options
from .patches import patchwork, start_may_be_optimal

# Up to this many variables, a sweep over all of W costs less than local solves do.
_ALWAYS_DENSE = 2500
# Up to this many variables, "bcd" first proves with dense matrices that there is an optimum. The
# proof's cost is cubic, and without it an unbounded problem takes many sweeps to show itself.
_PROVED_BOUNDED = 512
# A graph is local if a breadth-first ball has few neighbours. Local solves then beat dense sweeps.
_BALL = 256  # The variables in a ball: as many as in a default block.
_LOCAL_SHARE = 1 / 16  # The most neighbours, as a share of all the variables.


def solve_component(component: Component, options: Options) -> Solution:
    """Solve with the solver that suits, and with the other if that one loses definiteness."""
    if not _has_usable_start(component):
        component = replace(component, start=None)
    _refuse_unbounded(component, options)
    # An inverse decays along its graph, so underflow is expected whatever the user's np.seterr.
    with (
        progress(options.verbose, f"{component.size} variables") as bar,
        np.errstate(under="ignore"),
    ):
        large = options.solver == "auto" and component.size > _ALWAYS_DENSE
        graph, has_hubs = _local_graph(component) if large else (None, False)
        solvers = [solve_bcd, solve_dual] if _dense_fits(component, options) else [solve_bcd]
        if graph is not None and not has_hubs and not start_may_be_optimal(component, options):
            start = patchwork(component, graph, options) or component.start
            component = replace(component, start=start)
        if len(solvers) > 1 and options.solver != "bcd" and not _suits_bcd(component, graph):
            solvers.reverse()
        del graph
        for solver in solvers:
            if solution := solver(component, options, bar):
                return solution
    raise UnboundedError


def _suits_bcd(component: Component, local_graph: sp.csr_array | None) -> bool:
    """The graph must be local, and so must ``W``, as far as a start shows it."""
    return local_graph is not None and (not component.start or has_local_inverse(component.start))


def _has_usable_start(component: Component) -> bool:
    """Whether there is a start with a finite objective, on roughly the optimum's scale."""
    start = component.start
    return bool(
        start
        and np.isfinite(component.penalties(start.rows, start.columns)).all()
        and np.isfinite(start.values).all()
        and (start.diagonal > 0.05).all()  # At the optimum it is at least 1.
        and (start.diagonal < 1e12).all()
    )


def _refuse_unbounded(component: Component, options: Options) -> None:
    """Raise ``UnboundedError`` where that is cheap to show. Block descent would run on instead."""
    # A pair that is perfectly correlated, even less its penalty, leaves no definite W feasible.
    screened_pairs = component.screened_pairs
    rows, columns, _, _ = screened_pairs.take(
        np.abs(screened_pairs.values) + screened_pairs.margin > 1 - 1e-9
    )
    if len(rows):
        least = np.abs(component.source.entries(rows, columns)) - component.penalties(rows, columns)
        if not (1 - least.max()) * SINGULAR > 1:
            raise UnboundedError
    if options.solver == "bcd" and dense_bytes(component.size, 32) <= options.budget:
        if component.penalty_weights is None and not component.roots.any():
            invert_covariance(component, options)
        elif component.size <= _PROVED_BOUNDED:
            feasible_start(component, options.budget)


def _dense_fits(component: Component, options: Options) -> bool:
    """Whether the column relaxation fits in memory. It must, if no other solver can serve."""
    needed, what = least_bytes(component, options), f"a component of {component.size} variables"
    if PAIR_BYTES * len(component.screened_pairs.rows) > options.budget:
        remedy = "Use a larger alpha or tol"
        require_memory(needed, options.budget, f"At this alpha and tol, {what}", remedy)
    if options.solver == "dense":
        remedy = "Use solver='auto' or a larger alpha"
        require_memory(needed, options.budget, f"With solver='dense', {what}", remedy)
    return needed <= options.budget


def _local_graph(component: Component) -> tuple[sp.csr_array | None, bool]:
    """The graph without hubs if balls in it have few neighbours, and whether it had hubs."""
    if len(component.screened_pairs.rows) > component.size**2 * _LOCAL_SHARE / 4:
        return None, False
    graph, hubs = hub_free_graph(component)
    if len(component.screened_pairs.rows) - graph.nnz / 2 > _LOCAL_SHARE * component.size:
        return None, True  # Hubs tie so many variables together that W is not local.
    borders = []
    for seed in np.linspace(0, component.size - 1, 6).astype(np.intp):
        ball = border = np.array([seed])
        while border.size and len(ball) < _BALL:
            ball = distinct(np.append(ball, border[: _BALL - len(ball)]))
            border = np.setdiff1d(distinct(graph[ball].indices), ball, assume_unique=True)
        borders.append(border.size)
    return graph if np.mean(borders) < _LOCAL_SHARE * component.size else None, bool(hubs.any())
