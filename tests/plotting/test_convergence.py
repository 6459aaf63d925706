import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_mlsparse import MultilevelL1LogisticRegression
from sklearn_mlsparse._reporting.history import History
from sklearn_mlsparse.datasets import make_sparse_classification
from sklearn_mlsparse.plotting import ConvergenceDisplay


@pytest.fixture
def history():
    record = History()
    for row in [(0, 90, 0, 9, 1), (2, 4, 3), (1, 8, 5), (0, 7, 6, 8, 0.01)]:
        record.record(*row)
    return record.columns()


def test_each_column_has_its_curve(history):
    lines = ConvergenceDisplay(history).plot(x="relaxation").lines_
    assert_array_equal(lines["optimality"].get_xydata(), [[1, 1], [4, 0.01]])
    for name in ("n_nonzero", "n_free", "level"):
        assert_array_equal(lines[name].get_data(), [np.arange(1, 5), history[name]])


def test_two_fits_share_the_panels_that_replace_one_subplot(history, plt):
    figure, (left, right) = plt.subplots(1, 2)
    first = ConvergenceDisplay(history, name="first").plot(right)
    second = ConvergenceDisplay(history, name="second").plot(first.axes_)
    assert figure.axes == [left, *second.axes_]
    assert second.axes_[0].get_legend_handles_labels()[1] == ["first", "second"]
    assert first.lines_["level"].get_color() != second.lines_["level"].get_color()
    assert_array_equal(second.lines_["level"].get_xdata(), history["time"])


@pytest.mark.parametrize("n_rows", [0, 1])
def test_a_fit_that_was_solved_at_the_start(n_rows):
    record = History()
    for _ in range(n_rows):
        record.record(0, 0, 0, optimality=0.0)
    lines = ConvergenceDisplay(record.columns()).plot().lines_
    assert (len(lines["optimality"].get_xdata()), len(lines["level"].get_xdata())) == (0, n_rows)


def test_bad_arguments_are_named(history, plt):
    with pytest.raises(ValueError, match="x must be"):
        ConvergenceDisplay(history).plot(x="cycle")
    with pytest.raises(ValueError, match="ax must be"):
        ConvergenceDisplay(history).plot(plt.subplots(2)[1])


def test_a_logistic_fit_ends_at_its_residual_and_support():
    model = MultilevelL1LogisticRegression(C=10, fit_intercept=False)
    model.fit(*make_sparse_classification(300, 500, random_state=0))
    lines = ConvergenceDisplay.from_estimator(model).lines_
    assert lines["optimality"].get_ydata()[-1] == model.optimality_
    assert lines["n_nonzero"].get_ydata()[-1] == np.count_nonzero(model.coef_) > 0
    assert lines["level"].get_ydata().max() > 0
