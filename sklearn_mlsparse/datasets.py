"""Generated problems whose answer is known.

Each ``make_*_graph`` function draws Gaussian samples and returns them with their true precision.
None forms a dense ``n_features x n_features`` array.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu
from scipy.spatial import Delaunay
from sklearn.utils import check_random_state

from ._estimators.parameters import check_flags, check_number

__all__ = [
    "make_chain_graph",
    "make_hub_graph",
    "make_planar_graph",
    "make_random_graph",
    "make_sparse_classification",
]

_BATCH_ENTRIES = 1 << 20  # Noise is drawn in batches that stay near the cache,
_MIN_BATCH = 8  # but hold enough samples to share each pass over a sparse matrix.
_RANDOM_GRAPH_SHIFT = 0.5


def make_planar_graph(
    n_samples: int = 200,
    n_features: int = 1000,
    *,
    standardize: bool = True,
    random_state: Any = None,
) -> tuple[np.ndarray, sp.csr_array]:
    """Sample a Gaussian whose precision is the Laplacian of a random planar graph.

    This is the synthetic problem of Treister, Turek and Yavneh. Random points in the unit square
    are joined by a Delaunay triangulation. Removing the rows and columns of the points within
    about ``n_features ** -0.5`` of the boundary makes its Laplacian positive definite, with about
    seven non-zeros in a row. Correlations reach far, and the features are in no spatial order.

    Parameters
    ----------
    n_samples : int, default=200
        The number of samples.
    n_features : int, default=1000
        The number of points that remain.
    standardize : bool, default=True
        Give each column of ``X`` zero mean and unit variance, and rescale the precision to match.
    random_state : int, RandomState instance or None, default=None
        Pass an int for the same output on every call.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The samples.
    precision : csr_array of shape (n_features, n_features)
        The inverse of their true covariance.

    Examples
    --------
    >>> from sklearn_mlsparse.datasets import make_planar_graph
    >>> X, precision = make_planar_graph(50, 2000, random_state=0)
    >>> X.shape, round(precision.nnz / 2000)
    ((50, 2000), 7)
    """
    _check_shape(n_samples, n_features, standardize)
    rng = _generator(random_state)
    # A margin of N ** -0.5 around N points leaves (sqrt(N) - 2) ** 2 of them, on average.
    points = rng.random((int((np.sqrt(n_features) + 2) ** 2), 2))
    interior = np.sort(np.argsort(np.abs(points - 0.5).max(axis=1))[:n_features])
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    vertices = np.repeat(np.arange(len(points)), np.diff(starts))
    once = vertices < neighbours
    factor = _two_per_row(vertices[once], neighbours[once], -np.ones(once.sum()), len(points))
    factor = factor[:, interior]

    precision = _gram(factor)
    solve = _direct_solver(precision, "MMD_AT_PLUS_A")
    X = _sample(lambda noise: solve(factor.T @ noise), factor.shape, n_samples, rng)
    return _standardized(X, precision) if standardize else (X, precision)


def make_chain_graph(
    n_samples: int = 200,
    n_features: int = 100,
    *,
    correlation: float = 0.6,
    standardize: bool = True,
    random_state: Any = None,
) -> tuple[np.ndarray, sp.csr_array]:
    """Sample a Gaussian whose graph links each feature to the next.

    The true covariance of features ``i`` and ``j`` is ``correlation ** abs(i - j)``, and the
    precision is tridiagonal.

    Parameters
    ----------
    n_features : int, default=100
        The length of the chain.
    correlation : float, default=0.6
        The correlation of neighbours, strictly between -1 and 1.
    n_samples, standardize, random_state
        As in :func:`make_planar_graph`.

    Returns
    -------
    X, precision
        The samples and the inverse of their true covariance, as in :func:`make_planar_graph`.

    Examples
    --------
    >>> from sklearn_mlsparse.datasets import make_chain_graph
    >>> X, precision = make_chain_graph(10, 3, correlation=0.5, standardize=False)
    >>> (3 * precision).toarray()
    array([[ 4., -2.,  0.],
           [-2.,  5., -2.],
           [ 0., -2.,  4.]])
    """
    _check_shape(n_samples, n_features, standardize)
    parents = np.maximum(np.arange(n_features) - 1, 0)
    return _make_forest(parents, correlation, n_samples, standardize, random_state)


def make_hub_graph(
    n_samples: int = 200,
    n_features: int = 100,
    *,
    n_hubs: int = 1,
    correlation: float = 0.6,
    standardize: bool = True,
    random_state: Any = None,
) -> tuple[np.ndarray, sp.csr_array]:
    """Sample a Gaussian whose graph is a set of stars.

    The features fall into consecutive groups of nearly equal size. The first of each is its hub,
    and the others are linked to it alone. All true variances are 1.

    Parameters
    ----------
    n_features : int, default=100
        The number of features, hubs included.
    n_hubs : int, default=1
        The number of groups.
    correlation : float, default=0.6
        The correlation of a feature with its hub, strictly between -1 and 1.
    n_samples, standardize, random_state
        As in :func:`make_planar_graph`.

    Returns
    -------
    X, precision
        The samples and the inverse of their true covariance, as in :func:`make_planar_graph`.

    Examples
    --------
    >>> from sklearn_mlsparse.datasets import make_hub_graph
    >>> X, precision = make_hub_graph(10, 8, n_hubs=2)
    >>> (precision != 0).sum(axis=1) - 1
    array([3, 1, 1, 1, 3, 1, 1, 1])
    """
    _check_shape(n_samples, n_features, standardize)
    check_number("n_hubs", n_hubs, 1, n_features, integer=True)
    groups = np.arange(n_features, dtype=np.int64) * n_hubs // n_features
    parents = np.searchsorted(groups, groups)
    return _make_forest(parents, correlation, n_samples, standardize, random_state)


def make_random_graph(
    n_samples: int = 200,
    n_features: int = 100,
    *,
    mean_degree: float = 3.0,
    standardize: bool = True,
    random_state: Any = None,
) -> tuple[np.ndarray, sp.csr_array]:
    """Sample a Gaussian whose edges join pairs of features chosen uniformly at random.

    Before it is rescaled, the precision holds 1 or -1 for each edge, and on the diagonal the
    feature's degree plus one half.

    Parameters
    ----------
    n_features : int, default=100
        The number of features.
    mean_degree : float, default=3.0
        The mean number of edges at a feature, at most ``n_features - 1``.
    n_samples, standardize, random_state
        As in :func:`make_planar_graph`.

    Returns
    -------
    X, precision
        The samples and the inverse of their true covariance, as in :func:`make_planar_graph`.

    Examples
    --------
    >>> from sklearn_mlsparse.datasets import make_random_graph
    >>> X, precision = make_random_graph(10, 100, mean_degree=4)
    >>> (precision.nnz - 100) // 2
    200
    """
    _check_shape(n_samples, n_features, standardize)
    check_number("mean_degree", mean_degree, 0, n_features - 1)
    rng, size = _generator(random_state), int(n_features)
    pairs = rng.choice(size * (size - 1) // 2, round(size * float(mean_degree) / 2), replace=False)
    gap, first = np.divmod(pairs, size)  # Pairs are numbered by their distance around a circle.
    signs = rng.choice([-1.0, 1.0], len(pairs))
    edges = _two_per_row(first, (first + gap + 1) % size, signs, size)
    factor = sp.vstack([edges, np.sqrt(_RANDOM_GRAPH_SHIFT) * sp.eye_array(size)], format="csr")

    # A random graph has no small separators, so a Cholesky factor would be nearly dense.
    precision = _gram(factor)
    X = _sample(
        lambda noise: _solve_by_cg(precision, factor.T @ noise), factor.shape, n_samples, rng
    )
    return _standardized(X, precision) if standardize else (X, precision)


def make_sparse_classification(
    n_samples: int = 1000,
    n_features: int = 10_000,
    *,
    n_informative: int = 20,
    n_classes: int = 2,
    length: int = 100,
    signal: float = 5.0,
    coef: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Generate wide, sparse data like the words of documents, with labels from a sparse model.

    Each row draws ``length`` features, whose frequencies follow Zipf's law. It holds the same
    value at each feature that it drew, and has unit norm. Labels are drawn from a logistic model
    of a few of the more frequent features.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    n_features : int, default=10000
        The number of columns.
    n_informative : int, default=20
        The number of features on which the labels depend.
    n_classes : int, default=2
        The number of classes.
    length : int, default=100
        The draws for each row. Repeats leave it fewer non-zeros than this.
    signal : float, default=5.0
        The standard deviation of the true logits. Larger values make the classes easier to tell
        apart, and 0 makes the labels pure noise.
    coef : bool, default=False
        Also return the true coefficients.
    random_state : int, RandomState instance or None, default=None
        Pass an int for the same output on every call.

    Returns
    -------
    X : csr_array of shape (n_samples, n_features)
        The samples.
    y : ndarray of shape (n_samples,)
        The labels, from 0 to ``n_classes - 1``.
    coef : ndarray of shape (1, n_features) or (n_classes, n_features)
        The true coefficients, laid out as a classifier's ``coef_``; only if ``coef`` is True. The
        true intercepts are those that give the logits zero mean.

    Examples
    --------
    >>> from sklearn_mlsparse.datasets import make_sparse_classification
    >>> X, y, coef = make_sparse_classification(500, 20_000, coef=True, random_state=0)
    >>> X.shape, int((coef != 0).sum())
    ((500, 20000), 20)
    """
    _check_shape(n_samples, n_features, False)
    check_number("n_informative", n_informative, 0, n_features, integer=True)
    check_number("n_classes", n_classes, 2, integer=True)
    check_number("length", length, 1, integer=True)
    check_number("signal", signal, 0)
    check_flags(coef=coef)
    rng = _generator(random_state)

    # The offset in Zipf's law stands for the removal of stop words, which every row would hold.
    frequency = 1 / (rng.permutation(n_features) + 1.0 + length)
    drawn = rng.choice(n_features, (n_samples, length), p=frequency / frequency.sum())
    starts = np.arange(0, drawn.size + 1, length)
    X = sp.csr_array((np.ones(drawn.size), drawn.ravel(), starts), shape=(n_samples, n_features))
    X.sum_duplicates()
    counts = np.diff(X.indptr)
    X.data = np.repeat(counts**-0.5, counts)

    informative = rng.choice(np.argsort(-frequency)[: 5 * n_informative], n_informative, False)
    weights = np.zeros((1 if n_classes == 2 else n_classes, n_features))
    shape = len(weights), n_informative
    weights[:, informative] = rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape)
    spread = (X @ weights.T).std(axis=0)
    weights *= signal / np.where(spread > 1e-12, spread, 1)[:, None]
    logits = X @ weights.T
    logits -= logits.mean(axis=0)
    if n_classes == 2:
        logits = np.column_stack([np.zeros(n_samples), logits])
    y = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)  # A draw from their softmax.
    return (_narrowed(X), y, weights) if coef else (_narrowed(X), y)


def _check_shape(n_samples: int, n_features: int, standardize: bool) -> None:
    check_flags(standardize=standardize)
    check_number("n_samples", n_samples, 2 if standardize else 1, integer=True)
    check_number("n_features", n_features, 1, integer=True)


def _generator(random_state: Any) -> np.random.Generator:
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))


def _narrowed(matrix: sp.csr_array) -> sp.csr_array:
    """With 32-bit indices where they suffice; some of scikit-learn's solvers take no others."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def _two_per_row(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray, size: int
) -> sp.csr_array:
    """The matrix whose row ``k`` is ``e[first[k]] + weight[k] * e[second[k]]``."""
    values, rows = np.append(np.ones(len(first)), weight), np.tile(np.arange(len(first)), 2)
    return sp.csr_array((values, (rows, np.append(first, second))), shape=(len(first), size))


def _gram(factor: sp.csr_array) -> sp.csr_array:
    return _narrowed(sp.csr_array(factor.T @ factor))


def _make_forest(
    parents: np.ndarray, correlation: float, n_samples: int, standardize: bool, random_state: Any
) -> tuple[np.ndarray, sp.csr_array]:
    """Each feature is a multiple of an earlier one plus noise. A root is its own parent."""
    check_number("correlation", correlation, -1, 1)
    if abs(correlation) == 1:
        raise ValueError(f"correlation must be strictly between -1 and 1; got {correlation!r}.")
    features = np.arange(len(parents))
    slope = np.where(parents == features, 0.0, correlation)
    # factor @ x is white noise: what each feature's parent leaves unexplained, at unit variance.
    innovations = _two_per_row(features, parents, -slope, len(parents))
    factor = sp.diags_array((1 - slope**2) ** -0.5) @ innovations
    X = _sample(
        _direct_solver(factor, "NATURAL"), factor.shape, n_samples, _generator(random_state)
    )
    return _standardized(X, _gram(factor)) if standardize else (X, _gram(factor))


def _direct_solver(matrix: sp.csr_array, ordering: str) -> Callable[[np.ndarray], np.ndarray]:
    """Factor a positive definite or triangular matrix; neither needs pivoting."""
    columns = _narrowed(matrix).tocsc()
    return splu(columns, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def _solve_by_cg(matrix: sp.csr_array, right: np.ndarray) -> np.ndarray:
    """Solve for all the columns as one long system, so that each product serves them all."""
    scale = sp.diags_array(matrix.diagonal() ** -0.5)
    unit = scale @ matrix @ scale
    stacked = LinearOperator(
        (right.size, right.size), lambda x: (unit @ x.reshape(right.shape)).ravel(), dtype=float
    )
    # This error is far below that of sampling, and the diagonal shift keeps the iterations few.
    return scale @ cg(stacked, (scale @ right).ravel(), rtol=1e-6)[0].reshape(right.shape)


def _sample(
    colour: Callable[[np.ndarray], np.ndarray],
    factor_shape: tuple[int, int],
    n_samples: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Samples with precision ``F'F``, where ``colour(v)`` is ``(F'F)^-1 F' v``, in batches."""
    n_noises, n_features = factor_shape
    X = np.empty((n_samples, n_features))
    batch_size = max(_MIN_BATCH, _BATCH_ENTRIES // n_noises)
    for start in range(0, n_samples, batch_size):
        batch = X[start : start + batch_size]
        batch[:] = colour(rng.standard_normal((n_noises, len(batch)))).T
    return X


def _standardized(X: np.ndarray, precision: sp.csr_array) -> tuple[np.ndarray, sp.csr_array]:
    X -= X.mean(axis=0)
    scale = np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))  # X.std would make a copy of X.
    X /= scale
    precision.data *= np.repeat(scale, np.diff(precision.indptr)) * scale[precision.indices]
    return X, precision
