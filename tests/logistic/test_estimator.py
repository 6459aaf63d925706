import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import (
    METHODS,
    STORAGES,
    TIGHT,
    assert_optimal,
    assert_same_model,
    make_data,
    method_name,
    objective,
    peer,
    subgradient,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import logistic_path
from sklearn_mlsparse.datasets import make_sparse_classification

each_method = pytest.mark.parametrize("method", METHODS, ids=method_name)
each_solver = pytest.mark.parametrize("solver", ["newglmnet", "cdn"])
two_and_three_classes = pytest.mark.parametrize("n_classes", [2, 3])


@parametrize_with_checks([Model(tol=1e-12), Model(tol=1e-12, solver="cdn", l1_ratio=0.5)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_method
@two_and_three_classes
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("l1_ratio", [1, 0.4, 0])
def test_optimality_conditions_hold(method, n_classes, fit_intercept, l1_ratio):
    X, y = make_data(n_classes=n_classes)
    model = Model(C=0.3, l1_ratio=l1_ratio, fit_intercept=fit_intercept, **method, **TIGHT)
    assert_optimal(model.fit(X, y), X, y)
    assert (model.coef_ == 0).any() == (l1_ratio > 0)
    assert model.intercept_.any() == fit_intercept
    if n_classes > 2:
        assert model.intercept_.sum() == pytest.approx(0, abs=1e-12)


@two_and_three_classes
@pytest.mark.parametrize("l1_ratio", [1, 0.5, 0])
def test_agrees_with_saga(n_classes, l1_ratio):
    X, y = make_data(n_classes=n_classes)
    params = {"C": 0.3, "l1_ratio": l1_ratio, "solver": "saga", "class_weight": "balanced"}
    expected = peer(tol=1e-10, **params).fit(X, y)
    model = Model(**params, **TIGHT).fit(X, y)
    assert_same_model(model, expected)
    for name in ("decision_function", "predict_proba", "predict_log_proba"):
        assert_allclose(getattr(model, name)(X), getattr(expected, name)(X), atol=1e-5)
    assert_array_equal(model.predict(X), expected.predict(X))
    assert model.n_iter_.shape == expected.n_iter_.shape


@pytest.mark.parametrize("l1_ratio", [1, 0])
@pytest.mark.parametrize("scaling", [0.5, 1, 10])
def test_agrees_with_liblinear_and_its_penalised_intercept(l1_ratio, scaling):
    X, y = make_data()
    y[:40] = 1
    params = {"l1_ratio": l1_ratio, "solver": "liblinear", "intercept_scaling": scaling}
    expected = peer(tol=1e-9, **params).fit(X, y)
    assert expected.intercept_[0] != 0
    assert_same_model(Model(**params, **TIGHT).fit(X, y), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"penalty": "l1", "l1_ratio": None}, {}),
        ({"penalty": "l2"}, {"l1_ratio": 0}),
        ({"penalty": "elasticnet", "l1_ratio": 0.3}, {"l1_ratio": 0.3}),
        ({"penalty": None}, {"C": np.inf}),
        ({"solver": "newton-cd"}, {}),
        ({"solver": "newton-cd-gram"}, {}),
        ({"solver": "saga", "dual": True, "n_jobs": 2}, {}),
    ],
)
def test_older_calls_keep_their_meaning(old, new):
    X, y = make_data(n_features=6)
    assert_same_model(Model(**old).fit(X, y), Model(**new).fit(X, y), atol=0)


@pytest.mark.parametrize(
    ("params", "ignored"),
    [
        ({"penalty": "l1", "l1_ratio": 0.5}, "l1_ratio=0.5"),
        ({"penalty": "l1", "l1_ratio": 0.0}, "l1_ratio=0.0"),
        ({"penalty": "l2", "l1_ratio": 1}, "l1_ratio=1"),
        ({"penalty": None, "C": 0.01}, "C=0.01"),
    ],
)
def test_an_overruled_parameter_warns(params, ignored):
    X, y = make_data(n_features=6)
    with pytest.warns(UserWarning, match=f"{ignored} is ignored") as caught:
        model = Model(**params).fit(X, y)
    assert caught[0].filename == __file__
    assert_same_model(model, Model(penalty=params["penalty"]).fit(X, y), atol=0)


@pytest.mark.parametrize("solver", ["lbfgs", "newton-cg", "newton-cholesky", "sag"])
@pytest.mark.parametrize(
    "params", [{"l1_ratio": 0}, {"penalty": "l2"}, {"penalty": None}, {"C": np.inf}]
)
def test_l2_solvers_are_accepted_without_an_l1_penalty(solver, params):
    X, y = make_data(n_features=6)
    assert_same_model(Model(solver=solver, **params).fit(X, y), Model(**params).fit(X, y), atol=0)
    with pytest.raises(ValueError, match="fits an L1 penalty"):
        Model(solver=solver, l1_ratio=0.5).fit(X, y)


@each_solver
@two_and_three_classes
def test_no_penalty_gives_maximum_likelihood(solver, n_classes):
    X, y = make_data(300, 6, n_classes)
    expected = peer(0, C=1e12, solver="newton-cg", tol=1e-10).fit(X, y)
    assert_same_model(Model(C=np.inf, solver=solver, **TIGHT).fit(X, y), expected)


@each_method
@two_and_three_classes
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_penalty_weights_free_and_exclude(method, n_classes, l1_ratio):
    X, y = make_data(n_classes=n_classes)
    weights = np.linspace(0.5, 2, 20)
    weights[[1, 12]] = np.inf, 0
    model = Model(C=0.1, l1_ratio=l1_ratio, penalty_weights=weights, **method, **TIGHT).fit(X, y)
    assert_optimal(model, X, y)
    assert model.coef_[:, 12].all()
    assert not model.coef_[:, 1].any()


@each_solver
@two_and_three_classes
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3}])
def test_integer_weights_drop_and_repeat_rows(solver, n_classes, class_weight):
    X, y = make_data(60, n_classes=n_classes)
    counts = np.random.default_rng(0).integers(4, size=60)
    model = Model(solver=solver, class_weight=class_weight, **TIGHT)
    expected = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_same_model(model.fit(X, y, counts), expected)


def test_class_weights_multiply_sample_weights():
    X, y = make_data()
    weights = np.linspace(0.1, 2, len(y))
    model = Model(class_weight={1: 2.5}, **TIGHT).fit(X, y, weights)
    assert_optimal(model, X, y, weights * np.where(y == 1, 2.5, 1))


@each_solver
@two_and_three_classes
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_gives_the_same_model(solver, n_classes, dtype, storage):
    X, y = make_data(n_classes=n_classes, density=0.4)
    model = Model(solver=solver, **TIGHT).fit(STORAGES[storage](X.astype(dtype)), y)
    assert_optimal(model, X, y)
    assert_same_model(model, Model(**TIGHT).fit(X, y))


@each_solver
@pytest.mark.parametrize(
    ("shape", "n_classes", "density", "storage", "l1_ratio"),
    [
        ((6000, 60), 2, 1, "C", 1),  # Sampled Hessians, from rows that are read in place.
        ((3000, 40), 3, 1, "C", 1),
        ((200, 3000), 2, 1, "C", 1),  # Copied columns.
        ((60, 3000), 2, 1, "C", 0),  # Descent on strided columns.
        ((1500, 3000), 2, 0.01, "csr", 1),  # Descent on sparse columns.
        ((1000, 1500), 5, 0.02, "csr", 0.5),
    ],
)
def test_larger_problems_are_right_at_the_defaults(
    solver, shape, n_classes, density, storage, l1_ratio
):
    X, y = make_data(*shape, n_classes, density)
    X = STORAGES[storage](X)
    best = Model(l1_ratio=l1_ratio, **TIGHT).fit(X, y)
    assert_optimal(best, X, y, atol=1e-5)
    model = Model(l1_ratio=l1_ratio, solver=solver).fit(X, y)
    assert objective(model, X, y) <= objective(best, X, y) * (1 + model.tol)


@pytest.mark.parametrize("load", [load_breast_cancer, load_digits])
def test_raw_real_data_is_right_at_the_defaults(load):
    X, y = load(return_X_y=True)
    best = Model(**TIGHT).fit(X, y)
    assert_optimal(best, X, y, atol=1e-5)
    assert objective(Model().fit(X, y), X, y) <= objective(best, X, y) * (1 + 1e-4)


@pytest.mark.parametrize(
    ("name", "C", "optimum"),
    [
        ("leukemia", 10, 15.9151929),
        ("news20", 4, 9302.04256),
        ("news20_bigram", 64, 31084.4112),
        ("mnist", 0.1, 1914.72103),
        ("mnist_products", 0.25, 97.9955071),
    ],
)
def test_reference_cases_converge_at_the_defaults(cases, name, C, optimum):
    X, y = cases.logistic_case(name)
    model = Model(C=C, fit_intercept=False).fit(X, y)
    assert objective(model, X, y) == pytest.approx(optimum, rel=1e-4)


def test_optimality_is_the_documented_measure():
    X, y = make_data()
    model = Model(tol=1e-2).fit(X, y)
    empty = Model(C=1e-9).fit(X, y).set_params(C=1.0)
    assert not empty.coef_.any()
    assert empty.intercept_[0] == pytest.approx(np.log(y.mean() / (1 - y.mean())))
    reference = subgradient(empty, X, y).sum() * min(y.mean(), 1 - y.mean())
    assert model.optimality_ == pytest.approx(subgradient(model, X, y).sum() / reference)
    assert 0 < model.optimality_ <= 1e-2


@each_method
def test_history_follows_the_fit(method):
    X, y = make_data(100, 400)
    model = Model(max_iter=1000, **method).fit(X, y, np.full(100, 3.0))
    history = model.history_
    assert len({len(column) for column in history.values()}) == 1
    assert history["cycle"][-1] == model.n_iter_[0]
    assert history["n_nonzero"][-1] == np.count_nonzero(model.coef_)
    assert history["objective"][-1] == pytest.approx(objective(model, X, y, np.full(100, 3.0)))
    assert (history["level"].max() > 0) == (method["acceleration"] == "multilevel")


@two_and_three_classes
def test_auto_needs_fewer_relaxations_on_few_samples(n_classes):
    X, y = make_data(80, 3000, n_classes)
    auto, newton = (Model(solver=solver).fit(X, y) for solver in ("auto", "newglmnet"))
    assert len(auto.history_["level"]) < len(newton.history_["level"])
    assert objective(auto, X, y) == pytest.approx(objective(newton, X, y), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_levels_hold_what_a_check_added_to_the_support(seed):
    """A loose tolerance is met while most features are free, and the levels take only a few."""
    X, y = make_data(60, 3000, seed=seed)
    model = Model(C=1000, tol=1e-2, solver="newglmnet").fit(X, y)
    assert model.history_["objective"][-1] == pytest.approx(objective(model, X, y), rel=1e-12)


def test_text_is_proved_at_a_very_high_C():
    X, y = make_sparse_classification(3000, 20000, n_informative=500, random_state=0)
    model = Model(C=1e6).fit(X, y)
    logistic_path(X, y, Cs=[1e2, 1e3, 1e6])
    assert np.count_nonzero(model.coef_) > 700
    assert model.error_bound_ <= model.tol * objective(model, X, y)


@each_method
@two_and_three_classes
def test_warm_start(method, n_classes):
    X, y = make_data(200, 50, n_classes)
    model = Model(warm_start=True, max_iter=1000, **method).fit(X, y)
    first = pickle.loads(pickle.dumps(model))
    assert_same_model(model.sparsify().fit(X, y), first, atol=0)
    assert len(model.history_["level"]) == 1

    model.set_params(C=1.05).fit(X, y)
    cold = clone(model).fit(X, y)
    assert len(model.history_["level"]) < len(cold.history_["level"])
    assert objective(model, X, y) == pytest.approx(objective(cold, X, y), rel=1e-4)


def test_warm_start_from_an_unrelated_model():
    X, y = make_data()
    model = Model(warm_start=True, **TIGHT).fit(X / 1000, y, np.full(len(y), 1e4))
    assert_optimal(model.fit(X, 1 - y), X, 1 - y)
    model.set_params(fit_intercept=False, penalty_weights=[np.inf] * 3 + [1] * 17)
    assert_optimal(model.fit(X, 1 - y), X, 1 - y)
    assert model.intercept_ == 0
    with pytest.raises(ValueError, match="warm_start needs the same features"):
        model.set_params(penalty_weights=None).fit(X[:, :5], y)
    assert model.n_features_in_ == 20


@each_method
@pytest.mark.parametrize("max_iter", [0, 1])
def test_an_unconverged_fit_warns(method, max_iter):
    X, y = make_data()
    with pytest.warns(ConvergenceWarning, match=r"optimality \d.*Raise max_iter"):
        model = Model(max_iter=max_iter, tol=1e-12, **method).fit(X, y)
    assert model.n_iter_ == 1
    assert model.optimality_ > 1e-12


def test_a_tolerance_of_zero_ends_at_rounding_error():
    X, y = make_data()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = Model(tol=0, max_iter=10**6).fit(X, y)
    assert model.n_iter_ < 30
    assert_optimal(model, X, y, atol=1e-11)


@pytest.mark.parametrize("labels", [[False, True], ["no", "yes"], [-7.0, 3.0]])
def test_labels_of_any_kind(labels):
    X, y = make_data()
    model, expected = Model().fit(X, np.array(labels)[y]), Model().fit(X, y)
    assert_same_model(model, expected, atol=0)
    assert_array_equal(model.predict(X), np.array(labels)[expected.predict(X)])


@two_and_three_classes
@pytest.mark.parametrize("storage", ["C", "csr"])
def test_sparsify_and_densify(n_classes, storage):
    X, y = make_data(n_classes=n_classes)
    X = STORAGES[storage](X)
    model = Model(C=0.2).fit(X, y)
    coef, probabilities = model.coef_, model.predict_proba(X)
    assert isinstance(model.sparsify().coef_, sp.csr_array)
    assert_allclose(model.predict_proba(X), probabilities)
    assert_array_equal(model.densify().coef_, coef)


def test_log_probabilities_stay_finite():
    X, y = make_data()
    assert np.isfinite(Model().fit(X, y).predict_log_proba(1e4 * X)).all()


def test_grid_search_in_a_pipeline_and_pickle():
    X, y = load_breast_cancer(return_X_y=True)
    grid = {"multilevell1logisticregression__C": [1e-4, 0.3]}
    search = GridSearchCV(make_pipeline(StandardScaler(), Model()), grid, cv=3).fit(X, y)
    assert search.best_estimator_[-1].C == 0.3
    assert search.best_score_ > 0.95
    assert search.best_estimator_[-1].__getstate__()["_mlsparse_format"] >= 1
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict_proba(X), search.predict_proba(X))


def test_verbose_prints_a_line_per_cycle(capsys):
    model = Model(verbose=1).fit(*make_data())
    assert capsys.readouterr().out.count("optimality") == model.n_iter_[0]
