"""Tests of partial correlations, in one sample and between two, at a false discovery rate."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from .._estimators.parameters import check_number
from .._runtime.arithmetic import solver_arithmetic
from .._runtime.tasks import sending_once
from ._linalg.indexing import distinct, from_keys
from ._prepared_sample import PreparedSample, Residuals, prepare_samples
from ._problem.budget import require_memory

_PAIR_BYTES = 200  # For each pair that is tested: its statistics, and their temporaries.


def edge_tests(
    X: Any,
    *,
    fdr: float = 0.05,
    confidence_level: float = 0.95,
    confounds: Any = None,
    n_factors: int | str = 0,
    n_samples: float | str | None = None,
    max_memory: int | str = "auto",
    n_jobs: int | None = None,
    verbose: int = False,
) -> dict[str, np.ndarray]:
    """List the pairs whose partial correlation is not zero, at a false discovery rate.

    Each feature is regressed on its neighbours in the graph of
    :class:`MultilevelGraphicalLassoIC`, and every pair is tested on those residuals. The tests
    allow for heavy tails, and for more features than samples. See :ref:`testing_edges`.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The samples, with no missing entries.
    fdr : float, default=0.05
        The expected share of the listed pairs that are false, by Benjamini and Hochberg's rule over
        all pairs. 1 lists every pair.
    confidence_level : float, default=0.95
        Of each interval on its own.
    confounds : array-like of shape (n_samples,) or (n_samples, n_confounds), default=None
        Known causes, which are regressed out. Text and categorical columns count as categories.
    n_factors : int or "auto", default=0
        Hidden factors to take out, as in :class:`FactorGraphicalLasso`.
    n_samples : None, float or "bartlett", default=None
        How many independent samples the rows are worth, as in :class:`MultilevelGraphicalLassoIC`.
    max_memory, n_jobs, verbose
        As in :class:`MultilevelGraphicalLasso`.

    Returns
    -------
    edges : dict of ndarray
        Columns for ``pandas.DataFrame``, most significant first: ``source`` and ``target``;
        ``partial_correlation``, with its interval from ``lower`` to ``upper``; ``p_value``; and
        ``q_value``, the least ``fdr`` at which the pair is listed.

    Examples
    --------
    >>> from sklearn_mlsparse import edge_tests
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, _ = make_chain_graph(500, 20, random_state=0)  # 19 edges.
    >>> len(edge_tests(X, fdr=0.01)["source"])
    19
    """
    _check_levels(fdr, confidence_level)
    params = {"max_memory": max_memory, "n_jobs": n_jobs, "verbose": verbose}
    with solver_arithmetic(), sending_once():
        (sample,) = prepare_samples({"X": X}, [confounds], [n_samples], n_factors, params)
        residuals = Residuals(sample, sample.neighbours)
        pairs, table = _discoveries(
            sample, fdr, residuals.reaching, lambda pairs: residuals.statistics(pairs).deviances
        )
        found = residuals.statistics(pairs)
    centre = np.arctanh(found.partial_correlations)
    half = ndtri((1 + confidence_level) / 2) * np.sqrt(found.dispersions / found.freedom)
    return {
        **_ends(sample, pairs),
        "partial_correlation": found.partial_correlations,
        "lower": np.tanh(centre - half),
        "upper": np.tanh(centre + half),
        **table,
    }


def compare_networks(
    X: Any,
    Y: Any,
    *,
    fdr: float = 0.05,
    confidence_level: float | None = None,
    confounds: Any = None,
    n_factors: int | str = 0,
    n_samples: Any = None,
    max_memory: int | str = "auto",
    n_jobs: int | None = None,
    verbose: int = False,
) -> dict[str, np.ndarray]:
    """List the pairs whose partial correlation differs between two independent samples.

    It is Fisher's z test on the estimates of :func:`edge_tests`, where each feature is regressed on
    its neighbours in either sample's graph. See :ref:`testing_edges`.

    Parameters
    ----------
    X, Y : {array-like, sparse matrix} of shape (n_samples, n_features)
        The two samples, with the same features. Data frames are aligned by label.
    fdr : float, default=0.05
        As in :func:`edge_tests`.
    confidence_level : float, default=None
        If given, the table also has an interval for ``first - second``, as ``lower`` and ``upper``.
    confounds : tuple, default=None
        Those of ``X`` and those of ``Y``, each as in :func:`edge_tests`.
    n_samples : None, "bartlett" or tuple, default=None
        As in :func:`edge_tests`: one value for both samples, or a tuple of two.
    n_factors, max_memory, n_jobs, verbose
        As in :func:`edge_tests`.

    Returns
    -------
    edges : dict of ndarray
        Columns for ``pandas.DataFrame``, most significant first: ``source`` and ``target``; the
        partial correlations ``first``, in ``X``, and ``second``, in ``Y``; ``p_value`` and
        ``q_value``.

    Examples
    --------
    >>> from sklearn_mlsparse import compare_networks
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, Y = (make_chain_graph(500, 20, random_state=seed)[0] for seed in (0, 1))
    >>> Y[:, 0] *= -1
    >>> changes = compare_networks(X, Y)
    >>> changes["source"].tolist(), changes["target"].tolist()
    ([0], [1])
    """
    _check_levels(fdr, 1 if confidence_level is None else confidence_level)
    confounds = (None, None) if confounds is None else confounds
    n_samples = n_samples if isinstance(n_samples, tuple | list) else (n_samples, n_samples)
    for name, value in (("confounds", confounds), ("n_samples", n_samples)):
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise ValueError(f"{name} must be a tuple of two: that of X, and that of Y.")
    params = {"max_memory": max_memory, "n_jobs": n_jobs, "verbose": verbose}
    with solver_arithmetic(), sending_once():
        samples = prepare_samples({"X": X, "Y": Y}, confounds, n_samples, n_factors, params)
        union = samples[0].neighbours + samples[1].neighbours
        both = [Residuals(sample, union) for sample in samples]

        def reaching(deviance: float) -> np.ndarray:
            """A difference is so large only if one of the two is half as far from zero."""
            return distinct(np.concatenate([own.reaching(deviance / 2) for own in both]))

        def deviances(pairs: np.ndarray) -> np.ndarray:
            one, other = (own.statistics(pairs) for own in both)
            change = np.arctanh(one.partial_correlations) - np.arctanh(other.partial_correlations)
            return change**2 / (one.dispersions / one.freedom + other.dispersions / other.freedom)

        pairs, table = _discoveries(samples[0], fdr, reaching, deviances)
        found = [own.statistics(pairs) for own in both]
    first, second = (own.partial_correlations for own in found)
    if confidence_level is not None:
        variance = sum(
            (1 - own.partial_correlations**2) ** 2 * own.dispersions / own.freedom for own in found
        )
        half = ndtri((1 + confidence_level) / 2) * np.sqrt(variance)
        table = {"lower": first - second - half, "upper": first - second + half, **table}
    return {**_ends(samples[0], pairs), "first": first, "second": second, **table}


def _check_levels(fdr: Any, confidence_level: Any) -> None:
    check_number("fdr", fdr, 0, 1, above=True)
    check_number("confidence_level", confidence_level, 0, 1, above=True)


def _ends(sample: PreparedSample, pairs: np.ndarray) -> dict[str, np.ndarray]:
    rows, columns = from_keys(pairs)
    return {"source": sample.names[rows], "target": sample.names[columns]}


def _discoveries(
    sample: PreparedSample,
    fdr: float,
    reaching: Callable[[float], np.ndarray],
    deviances: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Benjamini and Hochberg's rule, without a test of every pair. Returns keys, p and q values.

    ``reaching`` gives every pair that may have a certain deviance. The rule accepts ``k`` pairs if
    their p-values are at most ``fdr * k / n_pairs``. So ``k`` is raised, until under half as many
    are.
    """
    size, budget = sample.problem.size, sample.options.budget
    n_pairs = max(size * (size - 1) // 2, 1)
    quota = n_pairs if fdr == 1 else 2 * sample.neighbours.nnz
    while True:
        level = fdr * min(quota / n_pairs, 1)
        needed = _PAIR_BYTES * level * n_pairs
        require_memory(needed, budget, f"Testing at fdr={fdr:g}", "Use a smaller fdr")
        pairs = reaching(float(chdtri(1, level)))
        statistics = deviances(pairs)
        order = np.argsort(-statistics, kind="stable")
        p_values = chdtrc(1, statistics[order])
        count = np.count_nonzero(p_values <= level)
        if 2 * count < quota or quota >= n_pairs:
            break
        quota *= 4
    p_values = p_values[:count]
    q_values = np.minimum.accumulate((p_values * n_pairs / np.arange(1, count + 1))[::-1])[::-1]
    kept = np.minimum(q_values, 1) <= fdr
    return pairs[order[:count][kept]], {
        "p_value": p_values[kept],
        "q_value": np.minimum(q_values[kept], 1),
    }
