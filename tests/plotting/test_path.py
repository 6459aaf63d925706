import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import GraphicalLasso
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Bunch

from sklearn_mlsparse import (
    MultilevelL1LogisticRegression,
    MultilevelL1LogisticRegressionCV,
    logistic_path,
)
from sklearn_mlsparse.datasets import make_chain_graph
from sklearn_mlsparse.plotting import RegularizationPathDisplay, SelectionCurveDisplay


def legend(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def test_a_covariance_path_shows_partial_correlations():
    precisions = [
        np.eye(3),
        [[4, 0, 1], [0, 1, 0], [1, 0, 1]],
        [[1, -0.1, 0.6], [-0.1, 1, 0], [0.6, 0, 1]],
    ]
    path = Bunch(alphas=[1, 0.5, 0.1], precisions=list(map(sp.csr_array, precisions)))
    display = RegularizationPathDisplay.from_path(path, feature_names=list("abc"))
    assert legend(display) == ["a \N{EN DASH} c", "a \N{EN DASH} b"]
    assert_allclose(display.lines_[0].get_xydata(), [[0.1, -0.6], [0.5, -0.5], [1, 0]])
    assert_allclose(display.lines_[1].get_ydata(), [0.1, 0, 0])
    assert (display.ax_.get_xlabel(), display.ax_.get_xscale()) == ("alpha", "log")


@pytest.mark.parametrize(
    ("shape", "names"),
    [((6,), ["x4", "x0"]), ((1, 6), ["x4", "x0"]), ((3, 2), ["x0, class 2", "x0, class 0"])],
)
def test_a_logistic_path_keeps_its_largest_curves(shape, names):
    coefs = np.array([[0, 0, 0, 0, -1, 0], [2, 0, 0.1, 0, -3, 0]])
    path = Bunch(Cs=[1, 10], coefs=[sp.coo_array(coef.reshape(shape)) for coef in coefs])
    display = RegularizationPathDisplay.from_path(path, max_curves=2)
    assert legend(display) == names
    assert_array_equal([line.get_ydata() for line in display.lines_], coefs.T[[4, 0]])


def test_a_path_of_empty_models():
    path = {"alphas": [2, 1], "precisions": 2 * [np.eye(3)]}
    assert RegularizationPathDisplay.from_path(path, feature_names=list("abc")).lines_ == []


def test_from_estimator_fits_each_penalty(plt):
    X = pd.DataFrame(make_chain_graph(100, 2, random_state=0)[0], columns=["a", "b"])
    model = GraphicalLasso()
    display = RegularizationPathDisplay.from_estimator(model, X, penalties=[0.1, 0.3], ax=plt.gca())
    assert_allclose(display.values[:, 0], X.corr().iloc[0, 1] - np.array([0.1, 0.3]), atol=1e-4)
    assert display.ax_ is plt.gca() and not hasattr(model, "precision_")

    y = X["b"] > 0
    display = RegularizationPathDisplay.from_estimator(LogisticRegression(), X, y, penalties=[1, 5])
    assert legend(display) == ["b", "a"]
    assert_allclose(display.values[1], LogisticRegression(C=5).fit(X, y).coef_[0, ::-1])


@pytest.mark.parametrize("path", [{}, {"Cs": [], "coefs": []}, {"Cs": [1, 2], "coefs": [[1.0]]}])
def test_a_malformed_path_is_refused(path):
    with pytest.raises(ValueError, match="path must hold"):
        RegularizationPathDisplay.from_path(path)


def test_curves_are_ranked_by_standardised_size_and_models_are_counted():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((400, 3)), columns=[7, 8, 9])
    y = X @ [3, 1, 0.3] + rng.logistic(size=400) > 0
    X *= [1000, 1, 0.001]
    path = logistic_path(X, y, Cs=6, standardize=True)
    model = MultilevelL1LogisticRegression(alpha=1, standardize=True)
    for display in (
        RegularizationPathDisplay.from_path(path),
        RegularizationPathDisplay.from_estimator(model, X, y, penalties=path.Cs),
    ):
        display.figure_.canvas.draw()
        assert legend(display) == ["7", "8", "9"]
        assert_allclose(display.counts_axis_.get_xticks(), path.Cs)
        counts = [int(text.get_text()) for text in display.counts_axis_.get_xticklabels()]
        assert counts == [coef.nnz for coef in path.coefs] and counts[-1] == 3

    search = MultilevelL1LogisticRegressionCV(Cs=path.Cs, standardize=True)
    with warnings.catch_warnings(action="ignore"):  # The best C may be the last.
        top = SelectionCurveDisplay.from_estimator(search.fit(X, y)).counts_axis_
    assert [text.get_text() for text in top.get_xticklabels()][::5] == ["0", "3"]
