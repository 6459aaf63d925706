"""Every estimator gives a frame of odd types and labels the answer that it gives a plain array."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import sklearn_mlsparse

pytestmark = pytest.mark.filterwarnings("ignore:The (best|instability)")  # The searches are tiny.

rng = np.random.default_rng(0)
X = np.round(3 * rng.normal(size=(90, 4)).cumsum(axis=1))
X[:, 3] = X[:, 3] > 0
y = X[:, 1] + 3 * rng.normal(size=90) > 0
TYPED = pd.DataFrame(X).astype({0: "Int8", 1: "int32[pyarrow]", 2: "category", 3: "boolean"})
ARROW = [
    pa.array(map(Decimal, X[:, 0])),
    X[:, 1],
    pa.array(X[:, 2]).dictionary_encode(),
    X[:, 3] > 0,
]
FRAMES = [
    (TYPED.set_axis([4, 3, 2, 1], axis=1), [4, 3, 2, 1]),
    (pl.DataFrame(X, list("abcd")).cast({"a": pl.Int16, "d": pl.Boolean}), list("abcd")),
    (pa.table(ARROW, list("abcd")), list("abcd")),
]
QUICK = {
    "JointGraphicalLassoCV": {"alphas": 2, "cv": 2},
    "MultilevelGraphicalLassoCV": {"alphas": [0.5, 0.1], "cv": 2},
    "MultilevelGraphicalLassoStARS": {"n_subsamples": 2, "threshold": 0.3},
    "MultilevelL1LogisticRegressionCV": {"Cs": [0.1, 1], "cv": 2},
    "StabilitySelector": {"n_subsamples": 4},
}


@pytest.mark.parametrize("name", [name for name in sklearn_mlsparse.__all__ if name[0].isupper()])
def test_types_and_labels_change_nothing_but_the_names(name):
    model = getattr(sklearn_mlsparse, name)(**QUICK.get(name, {}))

    def answer(X):
        return model.score(X, y) if hasattr(model, "score") else model.transform(X)

    def named():
        if hasattr(model, "edges"):
            return list(model.edges()["source"])
        return list(model.coefficients()["feature"]) if hasattr(model, "coefficients") else []

    model.fit(X, y)
    expected, positions = answer(X), named()
    assert positions or np.size(expected) > 1
    for frame, labels in FRAMES:
        model.fit(frame, y)
        assert_allclose(np.asarray(answer(frame), float), expected, rtol=1e-6)
        assert named() == [labels[j] for j in positions]
    model.fit(FRAMES[0][0], y)
    with pytest.raises(ValueError, match="Column 0 is 1 where fit saw 4"):
        answer(FRAMES[0][0].iloc[:, ::-1])
