"""The paper's four orders of sweeps: BCD-IC, ML-BCD, continuation, and divide and conquer.

Each is a generator that yields after an iteration, and says whether that ended with a sweep on the
problem itself.
"""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from ...multilevel import Relaxation, multilevel_cycle
from .._graph.partition import partition
from .._problem.component import Component
from .._problem.options import Options
from .blocks import hub_free_graph

_N_PENALTIES = 4  # Of the continuation, the problem's own included, as in the paper.
_BLOCKS_PER_PART = 16  # Divide and conquer bisects down to this size: the paper's 4000 variables.
# The fewest pairs in a level, for each variable. With fewer, a sweep's time is that of its blocks'
# dense factors, which does not shrink.
_PAIRS_PER_VARIABLE = 2


class Sweeper(Relaxation, Protocol):
    """A relaxation that takes ``changes`` to its ``Subproblem``: a larger penalty, or parts."""

    def relax(self, variables: np.ndarray | None, level: int, **changes: Any) -> bool: ...


def plain(sweeper: Sweeper, component: Component, options: Options) -> Iterator[bool]:
    while True:
        sweeper.relax(None, 0)
        yield True


def multilevel(sweeper: Sweeper, component: Component, options: Options) -> Iterator[bool]:
    while True:
        multilevel_cycle(sweeper, min_size=_PAIRS_PER_VARIABLE * component.size)
        yield True


def continuation(sweeper: Sweeper, component: Component, options: Options) -> Iterator[bool]:
    """One sweep for each of a few penalties, from halfway to the one that empties the graph."""
    pairs = component.screened_pairs
    penalties = component.penalties(pairs.rows, pairs.columns)
    ratios = np.abs(pairs.values[penalties > 0]) / penalties[penalties > 0]
    scales = np.linspace((1 + ratios.max(initial=1)) / 2, 1, _N_PENALTIES)
    for level, scale in zip(range(_N_PENALTIES - 1, 0, -1), scales, strict=False):
        sweeper.relax(None, level, penalty_scale=float(scale))
        yield False
    yield from plain(sweeper, component, options)


def divide_and_conquer(sweeper: Sweeper, component: Component, options: Options) -> Iterator[bool]:
    """One sweep within the parts of each level of a recursive bisection, the smallest first."""
    n_parts = component.size / (_BLOCKS_PER_PART * options.block_size)
    depth = max(int(np.ceil(np.log2(n_parts))), 1)
    labels = partition(hub_free_graph(component)[0], 2**depth, options.seed, recursive=True)
    for merged in range(depth):
        sweeper.relax(None, depth - merged, parts=labels >> merged)
    yield from plain(sweeper, component, options)


SCHEDULES: dict[str | None, Callable[[Sweeper, Component, Options], Iterator[bool]]] = {
    None: plain,
    "multilevel": multilevel,
    "continuation": continuation,
    "divide_and_conquer": divide_and_conquer,
}
