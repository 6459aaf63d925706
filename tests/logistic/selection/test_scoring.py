import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import TIGHT, make_data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.datasets import make_classification
from sklearn.model_selection import cross_val_score
from sklearn.utils.class_weight import compute_sample_weight

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse.logistic._selection import scoring

pytestmark = pytest.mark.filterwarnings("ignore:The best C")

TWO_CLASSES = ["f1", "precision", "jaccard", "roc_auc", "positive_likelihood_ratio"]
ANY_CLASSES = [
    "accuracy",
    "average_precision",
    "f1_macro",
    "neg_log_loss",
    "neg_mean_squared_error",
]
LATER = ["neg_brier_score", "d2_brier_score", "d2_log_loss_score"]
# Before it had the last two, scikit-learn's Brier score took only two classes.
LATER = LATER if set(LATER) <= set(metrics.get_scorer_names()) else []


def test_recall_is_of_the_last_class():
    X, y = make_classification(400, 20, weights=[0.85], flip_y=0.1, random_state=0)
    for scorer in ("recall", metrics.make_scorer(metrics.recall_score)):
        assert Search(scoring=scorer, Cs=[0.001, 0.01, 0.1, 1, 10], cv=3).fit(X, y + 1).C_ == 10


@pytest.mark.parametrize(
    ("name", "n_classes"),
    [(name, 2) for name in [*TWO_CLASSES, *ANY_CLASSES, "neg_brier_score"]]
    + [(name, 3) for name in [*ANY_CLASSES, *LATER, "roc_auc_ovr", "top_k_accuracy"]],
)
def test_a_named_score_is_scikit_learns_whatever_the_classes_are_called(name, n_classes):
    X, y = make_data(90, 6, n_classes)
    model = Model(C=0.1, **TIGHT).fit(X, y)
    expected = cross_val_score(model, X, y, cv=2, scoring=name)
    for labels in (y + 1, np.array(["a", "b", "c"])[y]):
        search = Search(Cs=[0.1], cv=2, scoring=name, **TIGHT).fit(X, labels)
        assert_allclose(search.scores_.ravel(), expected, rtol=1e-6)
        assert search.score(X, labels) == pytest.approx(metrics.get_scorer(name)(model, X, y))


@pytest.mark.parametrize("name", [*ANY_CLASSES, *LATER, "roc_auc_ovo", "top_k_accuracy"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
def test_a_test_fold_may_lack_a_class(name):
    X, y = make_data(90, 6, 3)
    test = np.flatnonzero(y != 1)[:20]
    params = {"Cs": [0.1, 1], "scoring": name, "cv": [(np.setdiff1d(range(90), test), test)]}
    scores = Search(**params).fit(X, y).scores_
    assert np.isfinite(scores).all()
    assert_array_equal(Search(**params).fit(X, np.array(["a", "b", "c"])[y]).scores_, scores)


def test_the_default_score_weighs_rows_as_the_fit_does():
    X, y = make_data(300, 40)
    y[X[:, 7] > -0.3] = 0
    weights, params = compute_sample_weight("balanced", y), {"Cs": [0.01, 0.1, 1], **TIGHT}
    by_class = Search(class_weight="balanced", **params).fit(X, y)
    by_sample = Search(scoring="neg_log_loss", **params).fit(X, y, weights)
    assert_allclose(by_class.scores_, by_sample.scores_, rtol=1e-6)
    named = Search(class_weight="balanced", scoring="neg_log_loss", **params).fit(X, y)
    assert np.abs(named.scores_ - by_class.scores_).max() > 0.1


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("name", ["auto", None, "f1_macro"])
def test_scores_do_not_depend_on_how_many_models_share_a_product(monkeypatch, storage, name):
    X, y = make_data(60, 8, 3, density=0.6)
    search = Search(Cs=[0.1, 0.3, 1], cv=2, scoring=name)
    together = search.fit(storage(X), y).scores_
    monkeypatch.setattr(scoring, "_BLOCK_ENTRIES", 200)
    assert_allclose(search.fit(storage(X), y).scores_, together, rtol=1e-12)


def test_a_label_that_the_model_never_saw_is_a_miss_or_an_error():
    X, y = make_data()
    assert Search(Cs=[1], scoring=None).fit(X, y).score(X, y + 2) == 0
    with pytest.raises(ValueError, match="not among the model's classes"):
        Search(Cs=[1]).fit(X, y).score(X, y + 2)
