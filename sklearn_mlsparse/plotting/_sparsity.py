"""The pattern of a large precision matrix, as an image."""

from typing import Any, Self

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._estimators.parameters import check_number
from ._inputs import draw_on, optional, partial_correlations, precision_of, square_matrix

_MODULE_EDGES = 100_000  # Modules are found from the strongest so many edges, in a few seconds.


class SparsityDisplay:
    """Where a precision matrix's non-zeros lie. It is never made dense.

    Parameters
    ----------
    precision : {array-like, sparse matrix} of shape (n_features, n_features)
        The inverse covariance.

    Attributes
    ----------
    order_ : ndarray of shape (n_features,)
        The feature in each row and column of the picture.
    counts_ : ndarray of shape (n_bins, n_bins)
        The number of non-zeros in each pixel.
    image_ : matplotlib AxesImage
        The picture.
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    """

    def __init__(self, precision: Any) -> None:
        self.precision = precision

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **options: Any) -> Self:
        """Draw the pattern of a fitted covariance estimator's precision.

        Parameters
        ----------
        estimator : estimator
            A fitted covariance estimator, from this package or scikit-learn.
        ax, **options
            Passed to :meth:`plot`.

        Returns
        -------
        display : SparsityDisplay
            The display, drawn.
        """
        return cls(precision_of(estimator)).plot(ax, **options)

    def plot(
        self, ax: Any = None, *, n_bins: int = 200, reorder: bool = False, colorbar: bool = True
    ) -> Self:
        """Draw the pattern.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        n_bins : int, default=200
            The most pixels along a side. In a larger matrix each pixel counts a block of entries.
        reorder : bool, default=False
            Bring each module together, as Louvain's method finds them. The modules, and the
            features in each, follow the reverse Cuthill-McKee ordering.
        colorbar : bool, default=True
            Add the scale of the counts, if a pixel holds more than one entry.

        Returns
        -------
        display : SparsityDisplay
            This display.
        """
        check_number("n_bins", n_bins, 1, integer=True)
        matrix = square_matrix(self.precision)
        size = matrix.shape[0]
        self.order_ = _by_modules(matrix) if reorder else np.arange(size)
        block = -(-size // n_bins)
        n_bins = -(-size // block)
        pixel = np.argsort(self.order_) // block
        cells = np.repeat(pixel * n_bins, np.diff(matrix.indptr)) + pixel[matrix.indices]
        self.counts_ = np.bincount(cells, minlength=n_bins**2).reshape(n_bins, n_bins)

        ax = draw_on(self, ax)
        edge = n_bins * block - 0.5
        self.image_ = ax.imshow(
            np.ma.masked_equal(self.counts_, 0),
            cmap="viridis",
            norm="log",
            vmin=1,
            vmax=max(2, self.counts_.max()),
            extent=(-0.5, edge, edge, -0.5),
            interpolation="nearest",
        )
        label = "Feature, by module" if reorder else "Feature"
        ax.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5), xlabel=label, ylabel=label)
        ax.set_title(f"{matrix.nnz:,} non-zeros, {matrix.nnz / size:.1f} per row")
        ax.locator_params(integer=True, nbins=5)
        if colorbar and block > 1:
            ax.figure.colorbar(self.image_, ax=ax, label=f"Non-zeros per {block} by {block} block")
        return self


def _by_modules(matrix: Any) -> np.ndarray:
    networkx, edges = optional("networkx"), partial_correlations(matrix)
    strongest = np.argsort(-np.abs(edges.data), kind="stable")[:_MODULE_EDGES]
    columns = (column[strongest].tolist() for column in (edges.row, edges.col, abs(edges.data)))
    graph = networkx.Graph()
    graph.add_weighted_edges_from(zip(*columns, strict=True))
    ranks = np.argsort(reverse_cuthill_mckee(matrix))
    places = ranks.astype(np.float64)
    for number, module in enumerate(networkx.community.louvain_communities(graph, seed=0)):
        members = list(module)  # The small term keeps apart two modules with the same mean.
        places[members] = ranks[members].mean() + (1 + number) / len(ranks) ** 2
    return np.lexsort((ranks, places))
