"""Under metadata routing, weights reach every estimator through scikit-learn's meta-estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import metadata_routing
from sklearn.utils.validation import has_fit_parameter

import sklearn_mlsparse
from sklearn_mlsparse.datasets import make_chain_graph

pytestmark = pytest.mark.filterwarnings("ignore:The best .* of the grid")

X, _ = make_chain_graph(120, 20, correlation=0.6, random_state=0)
rng = np.random.default_rng(0)
y, WEIGHTS = X[:, 0] + rng.normal(size=120) > 0, rng.integers(1, 5, 120)
CLASSES = [vars(sklearn_mlsparse)[name] for name in sklearn_mlsparse.__all__ if name[0].isupper()]


@pytest.fixture(params=["by the user", "by default"])
def requesting(request):
    by_default = request.param == "by default"
    if by_default and not hasattr(metadata_routing, "AutoRequestMixin"):
        pytest.skip("scikit-learn requests nothing by default before 1.10")

    def requesting(model):
        for method in () if by_default else ("set_fit_request", "set_score_request"):
            if hasattr(model, method):
                getattr(model, method)(sample_weight=True)
        return model

    with config_context(enable_metadata_routing=True):
        yield requesting


def answer(model):
    name = next(n for n in ("mahalanobis", "predict_proba", "transform") if hasattr(model, n))
    return getattr(model, "selection_frequency_", getattr(model, name)(X))


@pytest.mark.parametrize("kind", [c for c in CLASSES if has_fit_parameter(c, "sample_weight")])
def test_a_pipeline_passes_the_weights_on(requesting, kind):
    model = requesting(kind())
    routed = make_pipeline(clone(model)).fit(X, y, sample_weight=WEIGHTS)[-1]
    assert_allclose(answer(routed), answer(clone(model).fit(X, y, sample_weight=WEIGHTS)))
    assert not np.array_equal(answer(routed), answer(clone(model).fit(X, y)))


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (sklearn_mlsparse.MultilevelGraphicalLasso(), {"alpha": [0.1]}),
        (sklearn_mlsparse.MultilevelL1LogisticRegression(), {"C": [0.1]}),
    ],
)
def test_a_grid_search_fits_and_scores_with_the_weights(requesting, model, grid):
    train, test = np.arange(80), np.arange(80, 120)
    search = GridSearchCV(requesting(clone(model)), grid, cv=[(train, test)], error_score="raise")
    search.fit(X, y, sample_weight=WEIGHTS)
    fold = clone(search.best_estimator_).fit(X[train], y[train], sample_weight=WEIGHTS[train])
    assert_allclose(search.best_score_, fold.score(X[test], y[test], sample_weight=WEIGHTS[test]))
