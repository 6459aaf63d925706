"""Drawing subsamples of the rows, and counting how often each pair is an edge in their models."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.indexing import from_keys, pair_keys
from .._linalg.precision import Precision
from .._problem.training_data import TrainingData
from .folds import Study
from .path_solver import PathSolver
from .tally import Tally


def draw_subsamples(data: TrainingData, count: int, size: Any, seed: int) -> list[np.ndarray]:
    """Rows that count, drawn without replacement. They keep their weights."""
    rng = np.random.default_rng(seed)
    rows = data.counted(np.arange(data.X.shape[0]))
    size = _subsample_size(size, len(rows))
    return [np.sort(rng.choice(rows, size, replace=False)) for _ in range(count)]


def _subsample_size(size: Any, n_samples: int) -> int:
    if isinstance(size, str) and size == "auto":
        count = int(10 * np.sqrt(n_samples) if n_samples > 144 else 0.8 * n_samples)
    elif isinstance(size, Integral) and not isinstance(size, bool):
        count = int(size)
    elif isinstance(size, Real) and not isinstance(size, bool) and 0 < float(size) <= 1:
        count = int(float(size) * n_samples)
    else:
        raise ValueError(
            "subsample_size must be 'auto', a number of samples, or a share of them above 0 and at "
            f"most 1; got {size!r}."
        )
    if not 2 <= count <= n_samples:
        raise ValueError(
            f"subsample_size={size!r} asks for {count} of the n_samples={n_samples} in X. A "
            "subsample needs at least 2, and cannot be larger than the data."
        )
    return count


class Graphs(NamedTuple):
    """A subsample's edges, as keys, for each penalty that it reached."""

    edges: list[np.ndarray]
    known: dict[float, Precision]
    """The last model, from which smaller penalties can start."""

    obstacle: str | None
    tally: Tally


def fit_subsample(
    study: Study, rows: np.ndarray, alphas: np.ndarray, known: dict[float, Precision]
) -> Graphs:
    """Fit the falling ``alphas``, from the ``known`` solution: none, in the first round."""
    path_solver = PathSolver(study.data.problem(rows), study.options, study.max_edges, known)
    edges, solutions = [], path_solver.follow(alphas, spare_first=not known)
    for alpha, solution in zip(alphas.tolist(), solutions, strict=False):
        edges.append(pair_keys(*solution.precision[:2]))
        known = {alpha: solution.precision}
    return Graphs(edges, known, path_solver.obstacle, path_solver.tally)


@dataclass(frozen=True)
class EdgeFrequencies:
    """The pairs that are an edge in some subsample, and the share of subsamples for each."""

    pairs: np.ndarray
    shares: np.ndarray
    size: int

    @classmethod
    def count(cls, graphs: list[np.ndarray], size: int) -> "EdgeFrequencies":
        pairs, counts = np.unique(np.concatenate(graphs), return_counts=True)
        return cls(pairs, counts / len(graphs), size)

    @property
    def instability(self) -> float:
        """The mean over all pairs of ``4 f (1 - f)``."""
        return float(4 * self.shares @ (1 - self.shares) / max(self.size * (self.size - 1) / 2, 1))

    def to_csr(self) -> sp.csr_array:
        """Symmetric, with an empty diagonal."""
        matrix = Precision(*from_keys(self.pairs), self.shares, np.zeros(self.size)).to_csr()
        matrix.eliminate_zeros()
        return matrix
