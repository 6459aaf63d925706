import numpy as np
import pandas as pd
import pytest
from logistic_reference import make_data
from numpy.testing import assert_array_equal

from sklearn_mlsparse import MultilevelL1LogisticRegression, StabilitySelector
from sklearn_mlsparse.plotting import StabilityDisplay


def test_the_most_frequent_features_are_drawn_by_name():
    X, y = make_data(100, 40)
    frame = pd.DataFrame(X).add_prefix("gene")
    selector = StabilitySelector(n_subsamples=8, threshold=0.8).fit(frame, y)
    display = StabilityDisplay.from_estimator(selector)
    names = [label.get_text() for label in display.ax_.get_yticklabels()]
    widths = [bar.get_width() for bar in display.bars_]
    assert_array_equal(widths, np.sort(selector.selection_frequency_)[::-1][:20])
    assert_array_equal(widths, pd.Series(selector.selection_frequency_, frame.columns)[names])
    assert display.threshold_line_.get_xdata()[0] == 0.8
    assert display.bars_[0].get_facecolor() != display.bars_[-1].get_facecolor()


def test_every_kept_feature_is_drawn_unless_limited():
    display = StabilityDisplay(np.linspace(0, 1, 101), threshold=0.695)
    assert len(display.plot().bars_) == 31 + 5
    assert_array_equal(display.plot(max_features=2).features_, [100, 99])


def test_another_estimator_is_refused():
    with pytest.raises(TypeError, match="selection_frequency_"):
        StabilityDisplay.from_estimator(MultilevelL1LogisticRegression().fit(*make_data()))
