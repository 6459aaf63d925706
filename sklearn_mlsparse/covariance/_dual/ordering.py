"""An order of the variables in which a tiled sweep's blocks hold no strongly linked pair.

The lassos of a block do not see each other's changes. Two of them with coefficients ``b`` on each
other then oscillate ever more if the over-relaxation exceeds ``2 / (1 + b)``.
"""

from math import ceil

import numpy as np

from .._linalg.pairs import unfold
from .._problem.component import Component
from .replay import BLOCK_MULTIPLE

N_COLOURS = 4
"""No block straddles two colours. Each block reads all of ``W``, so more make a sweep slower."""

# The pairs that count, for each variable. More take longer, and are too weak to change the order.
_PAIRS_PER_VARIABLE = 8


def colour_size(size: int) -> int:
    """The variables in each colour but the last."""
    return BLOCK_MULTIPLE * ceil(size / N_COLOURS / BLOCK_MULTIPLE)


def order_by_colour(component: Component) -> np.ndarray:
    """Colour the variables greedily, the most strongly linked first, and list them by colour."""
    size, (rows, columns, values, _) = component.size, component.screened_pairs
    excess = np.abs(values) - component.penalties(rows, columns)
    n_weak = max(len(excess) - _PAIRS_PER_VARIABLE * size, 0)
    strong = np.argpartition(excess, n_weak)[n_weak:]
    weights = excess[strong].astype(np.float64) ** 4  # One strong link outweighs many weak ones.
    links, others, starts = unfold(rows[strong], columns[strong], weights, np.zeros(size))

    room = np.diff(np.minimum(colour_size(size) * np.arange(N_COLOURS + 1), size)).tolist()
    costs, colours = np.zeros((size, N_COLOURS)), np.empty(size, np.intp)
    for variable in np.argsort(-np.maximum.reduceat(links, starts[:-1]), kind="stable").tolist():
        cost = costs[variable].tolist()
        colour = min(range(N_COLOURS), key=lambda c: (not room[c], cost[c], -room[c]))
        own = slice(starts[variable], starts[variable + 1])
        costs[others[own], colour] += links[own]
        colours[variable], room[colour] = colour, room[colour] - 1
    return np.argsort(colours, kind="stable")
