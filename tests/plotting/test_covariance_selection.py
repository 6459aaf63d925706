"""The path and selection displays, on what the graphical lasso's own tools return."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse import (
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    graphical_lasso_path,
)
from sklearn_mlsparse.datasets import make_chain_graph
from sklearn_mlsparse.plotting import RegularizationPathDisplay, SelectionCurveDisplay

X, _ = make_chain_graph(200, 6, random_state=0)


def test_path():
    path = graphical_lasso_path(X, alphas=5)
    display = RegularizationPathDisplay.from_path(path, max_curves=5)
    assert sorted(display.names) == [f"x{j} \N{EN DASH} x{j + 1}" for j in range(5)]
    assert_array_equal(display.lines_[0].get_xdata(), path.alphas[::-1])
    assert_array_equal(display.values[0], 0)
    assert (display.values[-1] > 0.3).all()


def test_cross_validation():
    search = MultilevelGraphicalLassoCV(n_refinements=2).fit(X)
    display = SelectionCurveDisplay.from_estimator(search)
    alphas, scores = display.line_.get_data()
    assert_allclose(scores[::-1], search.cv_results_["mean_test_score"][:-1])
    assert alphas[np.argmax(scores)] == search.alpha_ == display.chosen
    assert display.band_ is not None


def test_criterion():
    model = MultilevelGraphicalLassoIC().fit(X)
    display = SelectionCurveDisplay.from_estimator(model)
    alphas, values = display.line_.get_data()
    assert model.alpha_ == display.chosen == alphas[values == values.min()].max()
    assert display.ax_.get_ylabel() == "EBIC"
