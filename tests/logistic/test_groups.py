"""``feature_groups``."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from logistic_reference import STORAGES, TIGHT, assert_same_model, make_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import StabilitySelector, logistic_path

GROUPS = np.array([0, 1, 0, 2, 1, 3, 3, 3, 4, 5, 5, 6, 6, 6, 6, 7, 8, 8, 9, 9])


def judge(model, X, y, weights=None, offset=None):
    """The objective, the worst violation of optimality, and which groups are in the model."""
    groups, weights = model.feature_groups, np.ones(len(y)) if weights is None else weights
    centred = X - np.average(X, axis=0, weights=weights)
    scales = np.average(centred**2, axis=0, weights=weights) ** (model.standardize / 2)
    scores = X @ model.coef_.T + model.intercept_
    scores += 0 if offset is None else offset.reshape(len(y), -1)
    logs = log_softmax(np.hstack([0 * scores, scores]) if len(model.coef_) == 1 else scores, axis=1)
    own = np.eye(logs.shape[1])[y]
    residual = model.C * (weights[:, None] * (np.exp(logs) - own))[:, -len(model.coef_) :]
    objective, used = -model.C * weights @ (own * logs).sum(axis=1), []
    worst = np.abs(residual.sum(axis=0)).max() * model.fit_intercept
    for group in np.unique(groups):
        at = np.flatnonzero(groups == group)
        u, gradient = model.coef_[:, at] * scales[at], residual.T @ X[:, at] / scales[at]
        factor = 1 if model.penalty_weights is None else model.penalty_weights[at[0]]
        l1, l2 = factor * model.l1_ratio * len(at) ** 0.5, factor * (1 - model.l1_ratio)
        used.append(u.any())
        if u.any():
            objective += l1 * np.linalg.norm(u) + l2 * (u**2).sum() / 2
            worst = max(worst, np.linalg.norm(gradient + l2 * u + l1 * u / np.linalg.norm(u)))
        else:
            worst = max(worst, np.linalg.norm(gradient) - l1)
    return objective, worst, np.array(used)


@parametrize_with_checks([Model(feature_groups="features", tol=1e-12)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("n_classes", [2, 4])
def test_the_optimality_conditions_hold(storage, n_classes):
    X, y = make_data(n_classes=n_classes, density=0.6)
    model = Model(C=0.2, feature_groups=GROUPS, **TIGHT).fit(STORAGES[storage](X), y)
    _, worst, used = judge(model, X, y)
    assert worst < 1e-8
    assert 0 < used.sum() < len(used)
    assert_array_equal(model.coef_ != 0, np.broadcast_to(used[GROUPS], model.coef_.shape))
    assert model.solver_ == "group-newton"


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"standardize": True},
        {"standardize": True, "l1_ratio": 0.6, "fit_intercept": False},
        {"l1_ratio": 0.9, "penalty_weights": np.array([1, np.inf, 0, 3, 0.5] * 2)[GROUPS]},
    ],
)
def test_every_option_gives_an_optimum_and_a_true_bound(n_classes, params):
    X, y = make_data(n_classes=n_classes)
    X, weights = (X + 2) * np.geomspace(30, 0.03, 20), np.arange(120) % 4 / 2
    offset = np.random.default_rng(0).normal(size=(120, n_classes) if n_classes > 2 else 120)
    model = Model(C=0.2, feature_groups=GROUPS, **params, **TIGHT).fit(X, y, weights, offset=offset)
    optimum, worst, used = judge(model, X, y, weights, offset)
    assert worst < 1e-6
    assert 0 < used.sum() < len(used)
    assert model.history_["objective"][-1] == pytest.approx(optimum)
    for tol in (0.1, 1e-4):
        model.set_params(tol=tol).fit(sp.csr_array(X), y, weights, offset=offset)
        error = judge(model, X, y, weights, offset)[0] - optimum
        assert error <= model.error_bound_ <= 1.001 * tol * optimum


def test_groups_of_one_column_give_the_two_class_lasso():
    X, y = make_data(60, 300)
    for params in {}, {"standardize": True, "l1_ratio": 0.5}, {"solver": "liblinear"}:
        model = Model(feature_groups="features", **params, **TIGHT).fit(X, y)
        assert_same_model(model, Model(**params, **TIGHT).fit(X, y))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_path_starts_at_the_last_empty_model_and_each_model_is_optimal(n_classes):
    X, y = make_data(80, 400, n_classes)
    params = {"feature_groups": np.arange(400) % 150, "standardize": True, "tol": 1e-8}
    path = logistic_path(X, y, Cs=8, **params)
    assert path.coefs[0].nnz == 0
    assert Model(C=1.0001 * path.Cs[0], **params).fit(X, y).coef_.any()
    assert max(judge(path.model(at), X, y)[1] for at in range(8)) < 1e-5
    assert path.coefs[-1].nnz > 60


def test_without_an_l1_penalty_groups_make_no_difference():
    X, y = make_data(n_features=4)
    for params in {"l1_ratio": 0}, {"C": np.inf}:
        model = Model(feature_groups=[0, 0, 1, 1], **params).fit(X, y)
        assert_same_model(model, Model(**params).fit(X, y), atol=0)
    path = logistic_path(X, y, Cs=[0.1, np.inf], feature_groups=[0, 0, 1, 1])
    assert_same_model(path.model(1), model, atol=1e-3)


def test_a_warm_start_at_the_optimum_stays_there():
    X, y = make_data(n_classes=3)
    model = Model(feature_groups=GROUPS, warm_start=True).fit(X, y)
    coef = model.coef_
    assert len(model.fit(X, y).history_["level"]) == 1
    assert_allclose(model.coef_, coef, rtol=1e-14)


def test_a_fit_that_cannot_converge_warns():
    X, y = make_data()
    with pytest.warns(ConvergenceWarning, match="max_iter=0"):
        assert Model(feature_groups=GROUPS, max_iter=0).fit(X, y).error_bound_ > 1
    with pytest.warns(ConvergenceWarning, match="No optimum exists"):
        Model(feature_groups=GROUPS, penalty_weights=GROUPS > 0).fit(X, X[:, 0] > X[:, 2])


@pytest.mark.parametrize("scoring", ["auto", "accuracy"])
def test_a_search_scores_separate_fits(scoring):
    X, y = make_data(n_classes=3)
    search = Search(feature_groups=GROUPS, cv=3, scoring=scoring, **TIGHT).fit(X, y)
    model = Model(C=search.C_, feature_groups=GROUPS, **TIGHT)
    expected = cross_val_score(model, X, y, cv=3, scoring=scoring.replace("auto", "neg_log_loss"))
    assert_allclose(search.scores_[:, 0, search.Cs_ == search.C_][:, 0], expected, rtol=1e-6)
    assert_same_model(search, model.fit(X, y), atol=0)


def factors():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(5, size=(600, 12)), columns=list("abcdefghijkl"))
    table.loc[0, "a"] = 9  # The first training fold lacks this level.
    return table, rng.logistic(size=600) < 2 * (table["a"] % 2) - 2 * (table["b"] == 3)


def test_whole_factors_are_chosen_after_an_encoder_in_cross_validation():
    encoder = OneHotEncoder(sparse_output=False, handle_unknown="ignore")
    search = Search(feature_groups=lambda name: name[0], max_features=11, relax=True)
    pipeline = make_pipeline(encoder, search).set_output(transform="pandas")
    results = cross_validate(pipeline, *factors(), cv=KFold(2), return_estimator=True)
    for fitted, n_levels in zip(results["estimator"], (10, 11), strict=True):
        names = fitted[-1].coefficients()["feature"]
        assert ({name[0] for name in names}, len(names)) == ({"a", "b"}, n_levels)


def test_the_selector_keeps_whole_factors():
    table, y = factors()
    X = pd.get_dummies(table[1:], columns=table.columns)
    selector = StabilitySelector(Model(feature_groups=lambda name: name[0]), n_subsamples=10)
    assert_array_equal(selector.fit(X, y[1:]).get_feature_names_out(), X.columns[:10])
    assert 0.5 < selector.false_positive_bound_ <= 1


def test_groups_may_be_given_by_name():
    X, y = make_data(n_features=4)
    frame, expected = pd.DataFrame(X, columns=list("abcd")), Model(feature_groups=[7, 0, 7, 1])
    for groups in (
        {"c": "x", "a": "x"},
        pd.Series({"d": 1, "c": 0, "b": 2, "a": 0}),
        pd.Categorical(list("pqpr")),
        [(0, 1), "b", (0, 1), 4],
    ):
        assert_same_model(Model(feature_groups=groups).fit(frame, y), expected.fit(X, y), atol=0)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"feature_groups": [0, 1]}, "a label for each of the 3 features"),
        ({"feature_groups": "abc"}, "must be 'features'"),
        ({"feature_groups": 3}, "must be 'features'"),
        ({"feature_groups": [0, np.nan, 1]}, "no label for column 1"),
        ({"feature_groups": [[0], [1], [2]]}, "no label for columns 0, 1, 2"),
        ({"feature_groups": {"age": 0}}, "names 'age', but X has no such column"),
        ({"feature_groups": str}, "function of names, and X has none"),
        ({"penalty_weights": [1, 1, 2]}, "equal within a group.* columns 0, 2 of group 'p'"),
        ({"bounds": (0, 1)}, "takes no bounds"),
        ({"solver": "cdn"}, "solver='cdn'"),
    ],
)
def test_bad_groups_are_named(params, message):
    with pytest.raises(ValueError, match=message):
        Model(**{"feature_groups": list("pqp"), **params}).fit(*make_data(n_features=3))
