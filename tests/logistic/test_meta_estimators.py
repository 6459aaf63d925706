"""Inside scikit-learn's meta-estimators, each classifier acts as the one that it replaces."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from logistic_reference import make_data, peer, peer_search
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import BaggingClassifier, StackingClassifier
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import HalvingGridSearchCV, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.preprocessing import scale

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search

pytestmark = pytest.mark.filterwarnings("ignore:The best C")  # The grids are tiny.

SHARED = {"solver": "liblinear", "tol": 1e-8}
GRID = {"Cs": [0.2, 1], "cv": 2, "scoring": "neg_log_loss", **SHARED}
PAIRS = {
    "plain": (Model(C=0.3, **SHARED), peer(C=0.3, **SHARED)),
    "search": (Search(**GRID), peer_search(**GRID)),
}
WRAPPERS = {
    "bagging": lambda model: BaggingClassifier(model, 3, random_state=0),
    "calibration": lambda model: CalibratedClassifierCV(model, cv=2),
    "stacking": lambda model: StackingClassifier([("a", model), ("b", GaussianNB())], model, cv=2),
    "threshold": lambda model: TunedThresholdClassifierCV(model, cv=2, thresholds=10),
    "one against the rest": OneVsRestClassifier,
    "elimination": lambda model: RFE(model, n_features_to_select=3, step=3),
    "halving": lambda model: HalvingGridSearchCV(
        model,
        {"fit_intercept": [True, False]},
        cv=2,
        min_resources=100,
        scoring="neg_log_loss",
        random_state=0,
    ),
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_same_predictions_inside(wrapper, pair):
    X, y = make_data(160, 6, 3 if wrapper == "one against the rest" else 2)
    ours, theirs = (WRAPPERS[wrapper](model).fit(X, y) for model in PAIRS[pair])
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert len(set(ours.predict(X))) > 1


@pytest.fixture(scope="module")
def cancer():
    X, y = load_breast_cancer(return_X_y=True)
    return scale(X), y


@pytest.mark.parametrize(("C", "count"), [(1, 16), (0.001, 0)])
def test_selection_keeps_what_scikit_learn_keeps(cancer, C, count):
    params = {"l1_ratio": 1, "solver": "liblinear", "C": C, "tol": 1e-8}
    ours, theirs = (SelectFromModel(make(**params)).fit(*cancer) for make in (Model, peer))
    assert_array_equal(ours.get_support(), theirs.get_support())
    assert ours.get_support().sum() == count


@pytest.mark.parametrize(
    "model",
    [Model(), Model(penalty="elasticnet"), Model(penalty="l1"), Search(cv=2), Search(refit=False)],
    ids=repr,
)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_selection_keeps_the_non_zero_features_of_an_l1_model(model, n_classes):
    selector = SelectFromModel(model).fit(*make_data(100, 60, n_classes))
    fitted = selector.estimator_
    assert_array_equal(selector.get_support(), fitted.coef_.any(axis=0))
    assert 0 < selector.get_support().sum() < 60
    assert fitted.get_params() == clone(fitted).get_params() == model.get_params()
    assert repr(fitted) == repr(model)


@pytest.mark.parametrize("l1_ratio", [0.5, 0])
def test_selection_cuts_other_penalties_at_the_mean_as_scikit_learn_does(l1_ratio):
    X, y = make_data()
    theirs = SelectFromModel(peer(l1_ratio, solver="saga", tol=1e-8)).fit(X, y)
    for model in (Model(l1_ratio=l1_ratio), Search(Cs=[1], l1_ratios=[l1_ratio])):
        assert_array_equal(SelectFromModel(model).fit(X, y).get_support(), theirs.get_support())


def test_a_fitted_model_can_be_given_another_penalty():
    X, y = make_data()
    model = Model().fit(X, y).set_params(l1_ratio=0.5).fit(X, y)
    assert model.penalty == "auto"
    assert_array_equal(model.coef_, Model(l1_ratio=0.5).fit(X, y).coef_)


def test_a_tiny_threshold_keeps_the_coefficients_of_large_units(cancer):
    model = Model(standardize=True).fit(1e6 * cancer[0], cancer[1])
    assert 0 < np.abs(model.coef_).max() < 1e-5
    selector = SelectFromModel(model, prefit=True, threshold=np.finfo(float).tiny)
    assert_array_equal(selector.get_support(), model.coef_[0] != 0)


@pytest.mark.parametrize("kind", [Model, Search])
def test_selection_recognises_an_old_pickle(kind):
    path = Path(__file__).parents[1] / "pickles" / "format1" / f"{kind.__name__}.pickle"
    model = pickle.loads(path.read_bytes())["model"]
    assert_array_equal(SelectFromModel(model, prefit=True).get_support(), model.coef_.any(axis=0))
    assert model.get_params()["penalty"] == "auto"


@pytest.mark.filterwarnings("ignore:A training fold has no sample", "ignore:Using the fractional")
@pytest.mark.parametrize(
    "model", [Model(), Model(solver="liblinear"), Search(Cs=3, cv=2)], ids=repr
)
@pytest.mark.filterwarnings("ignore:The least populated")
def test_bagging_survives_draws_without_the_rare_class(model):
    X, _ = make_data(300, 4)
    y = np.arange(300) % 20 == 0
    bag = BaggingClassifier(model, max_samples=0.1, random_state=0).fit(X, y)
    lacking = [not y[rows].any() for rows in bag.estimators_samples_]
    chances = np.array([each.predict_proba(X)[:, 1].max() for each in bag.estimators_])
    assert any(lacking)
    assert_array_equal(chances < 1e-17, lacking)
    assert np.abs(bag.decision_function(X)).max() < 40


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("model", [Model(C=0.3, standardize=True), Search(cv=2)], ids=repr)
def test_the_manuals_copy_into_logistic_regression(model, n_classes):
    page = (Path(__file__).parents[2] / "doc" / "from_scikit_learn.rst").read_text()
    lines = page[page.index(">>> def as_scikit_learn") :].splitlines()
    end = next(at for at, line in enumerate(lines) if at and not line.startswith("... "))
    names = {"LogisticRegression": LogisticRegression}
    exec("\n".join(line[4:] for line in lines[:end]), names)

    X, y = make_data(n_classes=n_classes)
    model = clone(model).fit(X, np.array(["a", "b", "c"])[y])
    copy = names["as_scikit_learn"](model)
    assert type(copy) is LogisticRegression
    assert_allclose(copy.predict_proba(X), model.predict_proba(X))
    assert_array_equal(copy.predict(X), model.predict(X))
