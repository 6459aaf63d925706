import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_mlsparse import (
    MultilevelGraphicalLasso,
    MultilevelGraphicalLassoStARS,
    bootstrap_edges,
)
from sklearn_mlsparse.datasets import make_chain_graph
from sklearn_mlsparse.plotting import EdgeIntervalDisplay, SelectionCurveDisplay

X, _ = make_chain_graph(200, 20, random_state=0)


def test_the_strongest_edges_are_at_the_top():
    edges = bootstrap_edges(MultilevelGraphicalLasso(0.2), X, n_resamples=10)
    display = EdgeIntervalDisplay.from_edges(pd.DataFrame(edges)[::-1], max_edges=5)
    assert_array_equal(display.points_.get_xdata(), edges["partial_correlation"][:5])
    ends = np.array(display.intervals_.get_segments())[:, :, 0]
    assert_array_equal(ends.T, [edges["lower"][:5], edges["upper"][:5]])
    first = display.ax_.get_yticklabels()[0].get_text()
    assert first == f"{edges['source'][0]} \N{EN DASH} {edges['target'][0]}"
    assert display.ax_.yaxis_inverted()


def test_no_edges_and_no_intervals():
    model = MultilevelGraphicalLasso(2)
    assert not EdgeIntervalDisplay.from_edges(bootstrap_edges(model, X, n_resamples=2)).names
    with pytest.raises(ValueError, match="no lower or upper"):
        EdgeIntervalDisplay.from_edges(model.fit(X).edges())


def test_the_curve_of_stars():
    model = MultilevelGraphicalLassoStARS(n_subsamples=5).fit(X)
    display = SelectionCurveDisplay.from_estimator(model)
    assert_array_equal(display.line_.get_ydata()[::-1], model.instability_)
    assert display.chosen == model.alpha_ and display.ax_.get_ylabel() == "Instability"
    assert list(display.threshold_line_.get_ydata()) == [0.1, 0.1]
