"""A sample made ready for tests: checked, freed of confounds and factors, and given its graph."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._estimators.data import check_finite, check_like_first
from .._estimators.labels import fitted_labels, keep_labels
from .._estimators.tables import column_labels
from .._reporting.progress import progress
from .._runtime.threads import check_interrupt
from ._criterion import MultilevelGraphicalLassoIC
from ._linalg.indexing import distinct, from_keys, keys, pair_keys
from ._problem.confounds import dense_copy, encode, regress_out
from ._problem.options import Options, check_options
from ._problem.problem import Problem, refuse_constant
from ._problem.samples import Samples
from ._problem.sources import submatrix
from ._screening.screen import screen
from ._selection.adaptive import adaptive_search, without_chance_edges
from ._selection.copies import redundant_columns
from ._selection.criteria import Criterion
from ._selection.factors import fit_factors
from ._selection.neighbours import PairStatistics, Rows, pair_statistics, regress
from ._selection.path_solver import PathSolver, check_max_edges
from ._selection.sample_size import sample_size

_STRIP_ENTRIES = 1 << 21  # Correlations that are searched at once.
_WEAKEST = 1e-9  # The strength of a neighbour that the graph lacks.
_LEAST_SAMPLES = 10  # With fewer, the tests' distribution is too far from its limit.


@dataclass(frozen=True)
class PreparedSample:
    rows: Rows
    names: np.ndarray
    problem: Problem
    """On correlations."""

    n_samples: float
    """Less those spent on confounds and factors."""

    neighbours: sp.csr_array
    """The strengths of each variable's, in its row, and a diagonal that is not zero."""

    options: Options


def prepare_samples(
    tables: dict[str, Any],
    confounds: Sequence[Any],
    n_samples: Sequence[Any],
    n_factors: Any,
    params: dict[str, Any],
) -> list[PreparedSample]:
    """The samples have the first's columns, in its order, but for those that copy others."""
    model = MultilevelGraphicalLassoIC(**params)
    options = check_options(model)
    ready: list[tuple[Any, int, float]] = []
    redundant = np.empty(0, np.intp)
    for (name, table), known, given in zip(tables.items(), confounds, n_samples, strict=True):
        with _speaking_of(name):
            X = check_like_first(model, table, name, first=not ready)
            if fitted_labels(model) is None:
                keep_labels(model, column_labels(table))
            names = np.arange(X.shape[1]) if (labels := fitted_labels(model)) is None else labels
            check_finite(X, names)
            spent = 0
            if known is not None or n_factors != 0:
                X = dense_copy(X, options.budget)
                spent = regress_out(X, encode(known, len(X))[0], names)[2]
            rank = X.shape[0] - 1 - spent
            count = sample_size(given, Samples(X, None, allow_nan=False, budget=0)) - spent
            if min(count, rank + 1) < _LEAST_SAMPLES:
                raise ValueError(
                    f"X is worth {min(count, rank + 1):.0f} samples after its confounds, and the "
                    f"tests need at least {_LEAST_SAMPLES}. Use more rows, or fewer confounds."
                )
            problem = _problem(X, rank, names, options)
        redundant = np.union1d(redundant, redundant_columns(problem, options))
        ready.append((X, rank, count))
    kept = np.setdiff1d(np.arange(len(names)), redundant)
    return [
        _with_graph(X[:, kept] if redundant.size else X, names[kept], rank, count, n_factors, model)
        for X, rank, count in ready
    ]


@contextmanager
def _speaking_of(name: str) -> Iterator[None]:
    """The shared checks call any sample X."""
    try:
        yield
    except ValueError as error:
        raise ValueError(re.sub(r"\bX\b", name, str(error))) from None


def _problem(X: Any, rank: float, names: Any, options: Options) -> Problem:
    problem = Problem.of_samples(X, options.budget, names=names, rank=rank)
    refuse_constant(problem.variances == 0, names)
    return problem


def _with_graph(
    X: Any, names: np.ndarray, rank: int, n_samples: float, n_factors: Any, model: Any
) -> PreparedSample:
    options, graph = check_options(model), None
    if n_factors != 0:
        fitted, components, X = fit_factors(model, X, n_factors, rank, n_samples)
        rank, n_samples = rank - len(components), n_samples - len(components)
        graph = fitted._unit_precision()
    problem = _problem(X, rank, names, options)
    criterion = Criterion.of(model, n_samples, problem.size)
    rows = Rows(X, None, problem.location, problem.units)
    if graph is None:
        quiet = replace(options, verbose=max(options.verbose - 1, 0))
        plain = PathSolver(problem, quiet, check_max_edges(model.max_edges, problem.size))
        search = adaptive_search(plain, model.alphas, criterion, options.verbose)
        graph = without_chance_edges(problem, search.graphs[search.best], rows, criterion)
    sample = PreparedSample(rows, names, problem, n_samples, abs(graph.to_csr()), options)
    return _completed(sample, criterion.edge_cost)


def _completed(sample: PreparedSample, edge_cost: float) -> PreparedSample:
    """Give each variable its best further neighbour, for as long as that pays.

    The graph of very many variables stops at ``max_edges``. Those that it leaves out would keep
    what they share with all the others, and their plain correlations would pass for partial ones.
    """
    problem, neighbours, size = sample.problem, sample.neighbours, sample.problem.size
    everyone = active = np.arange(size)
    with progress(sample.options.verbose, "Neighbours", unit="round") as bar:
        while (
            active := active[np.diff(neighbours.indptr)[active] < min(problem.rank / 2, size)]
        ).size:
            before, partners = regress(problem, neighbours), np.empty(len(active), np.intp)
            for top in range(0, len(active), height := max(_STRIP_ENTRIES // size, 1)):
                own = active[top : top + height]
                used = np.unique((coefs := before.coefs[own]).indices)
                # The covariances of these variables' residuals with every variable.
                strip = np.abs(coefs[:, used] @ submatrix(problem.source, used, everyone))
                strip[neighbours[own].nonzero()] = -1
                partners[top : top + height] = strip.argmax(axis=1)
                check_interrupt()
            more = sp.csr_array((np.full(len(active), _WEAKEST), (active, partners)), (size, size))
            after = regress(problem, neighbours + more)
            found = pair_statistics(sample.rows, after, active, partners, sample.n_samples)
            gains = np.log(before.variances / after.variances)[active] * found.freedom
            pays = np.zeros(size)
            pays[active := active[gains >= edge_cost * found.dispersions]] = 1
            neighbours = neighbours + sp.diags_array(pays) @ more
            bar.advance(1, f"{len(active)} variables got one more")
    return replace(sample, neighbours=neighbours)


class Residuals:
    """What is left of a sample's variables by their regressions on these ``neighbours``."""

    def __init__(self, sample: PreparedSample, neighbours: sp.csr_array) -> None:
        self._sample, self._regressions = sample, regress(sample.problem, neighbours)
        X, _, location, deviations = sample.rows
        coefs = sp.diags_array(1 / deviations) @ self._regressions.coefs.T
        residuals = (X if sp.issparse(X) else X - location) @ coefs
        self.problem = Problem.of_samples(residuals, sample.options.budget)

    def reaching(self, deviance: float) -> np.ndarray:
        """The keys of the neighbours, and of each other pair that may reach this deviance.

        Such a pair's partial correlation is that of its residuals, so the screen finds it.
        """
        # Fisher's z grows faster with the correlation than the deviance does, so this covers both.
        least = np.tanh(np.sqrt(deviance / self._sample.n_samples))
        rows, columns, _, _ = screen(self.problem, float(least), self._sample.options)
        i, j = self._regressions.coefs.tocoo().coords
        return distinct(np.append(keys(rows, columns), pair_keys(i[i != j], j[i != j])))

    def statistics(self, pairs: np.ndarray) -> PairStatistics:
        sample = self._sample
        return pair_statistics(sample.rows, self._regressions, *from_keys(pairs), sample.n_samples)
