import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import StandardScaler

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.plotting import (
    ConvergenceDisplay,
    EdgeIntervalDisplay,
    GraphDisplay,
    RegularizationPathDisplay,
    SelectionCurveDisplay,
    SparsityDisplay,
    StabilityDisplay,
)


def test_matplotlib_is_needed_only_to_draw():
    program = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from sklearn_mlsparse.plotting import GraphDisplay\n"
        "GraphDisplay([[1.0]]).plot()"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stderr.splitlines()[-1].startswith("ImportError: Plotting needs matplotlib")


@pytest.mark.parametrize(
    "display", [ConvergenceDisplay, GraphDisplay, SelectionCurveDisplay, SparsityDisplay]
)
def test_unfitted_and_unsuitable_estimators_are_refused(display, plt):
    with pytest.raises(NotFittedError):
        display.from_estimator(StandardScaler())
    with pytest.raises(TypeError, match="StandardScaler lacks"):
        display.from_estimator(StandardScaler().fit(np.eye(2)))
    assert not plt.get_fignums()


@pytest.mark.parametrize("display", [GraphDisplay, SparsityDisplay])
def test_the_dense_precision_is_not_read_and_the_sparse_one_not_changed(display, plt):
    class Model(BaseEstimator):
        precision_ = property(lambda self: pytest.fail("precision_ was read"))

        def fit(self):
            self.sparse_precision_ = sp.csr_array(([0.0, 1, 2], [1, 0, 1], [0, 2, 3]))
            return self

    model, ax = Model().fit(), plt.gca()
    assert display.from_estimator(model, ax=ax).ax_ is ax
    assert model.sparse_precision_.data.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="square"):
        display(np.ones((2, 3))).plot()


def test_names_stay_text():
    names, precision = ["price_$", "cost_$", "$10-$20", "_a$_$"], np.eye(4) + 0.2
    edges = {"source": names[:1], "target": names[1:2], "partial_correlation": [1]}
    history = MultilevelGraphicalLasso().fit(np.arange(12).reshape(4, 3) % 5).history_
    for display in (
        GraphDisplay(precision, feature_names=names).plot(groups=names),
        RegularizationPathDisplay.from_path(
            {"Cs": [1], "coefs": [np.ones(4)]}, feature_names=names
        ),
        StabilityDisplay(np.ones(4), threshold=0.5, feature_names=names).plot(),
        EdgeIntervalDisplay.from_edges({**edges, "lower": [0], "upper": [1]}),
        ConvergenceDisplay(history, name=names[3]).plot(),
    ):
        display.figure_.canvas.draw()
        texts = display.figure_.findobj(lambda artist: hasattr(artist, "get_parse_math"))
        own = [text for text in texts if any(name in text.get_text() for name in names)]
        assert own and not any(text.get_parse_math() for text in own)
