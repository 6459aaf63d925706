import os
import pickle
import threading

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from logistic_reference import TIGHT, assert_same_model, make_data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import accuracy_score, get_scorer, log_loss, make_scorer
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_limits

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import logistic_path

CS = [0.02, 0.3, 3]


# The checks' tiny data sets leave classes out of folds, and the search rightly says so.
@pytest.mark.filterwarnings("ignore:A training fold has no sample", "ignore:The least populated")
@parametrize_with_checks([Search(Cs=3, cv=3, tol=1e-13)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score"])
def test_scores_are_those_of_separate_fits(n_classes, storage, scoring):
    if n_classes > 2 and sklearn.__version__.startswith("1.6"):
        scoring = "neg_log_loss"  # Its Brier score takes two classes.
    X, y = make_data(n_classes=n_classes)
    search = Search(Cs=CS[::-1], cv=3, scoring=scoring, **TIGHT).fit(storage(X), y)
    assert_array_equal(search.Cs_, CS[::-1])
    for C, scores in zip(search.Cs_, search.scores_[:, 0].T, strict=True):
        assert_allclose(scores, cross_val_score(Model(C=C, **TIGHT), X, y, cv=3, scoring=scoring))
    assert search.C_ == 0.3


@pytest.mark.skipif(
    "use_legacy_attributes" not in LogisticRegressionCV().get_params(),
    reason="this scikit-learn has only the older layout",
)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(("refit", "l1_ratios"), [(True, [0.5, 1]), (False, [1])])
def test_agrees_with_scikit_learn(n_classes, refit, l1_ratios):
    X, y = make_data(150, 12, n_classes)
    # No model is empty: saga would stop there before its intercept has converged.
    params = {"Cs": [0.1, 0.4, 3], "l1_ratios": l1_ratios, "cv": 3, "refit": refit}
    params |= {"solver": "saga", "scoring": "neg_log_loss", "use_legacy_attributes": False}
    params |= {"class_weight": "balanced", "tol": 1e-7, "max_iter": 5000, "random_state": 0}
    weights = np.linspace(0.5, 1.5, len(y))
    expected = LogisticRegressionCV(**params).fit(X, y, weights)
    if hasattr(expected, "alphas"):  # From 1.10 its held-out scores count the class weights too.
        totals = np.bincount(y, weights)
        weights, params["class_weight"] = weights * (totals.mean() / totals)[y], None
    search = Search(**params).fit(X, y, weights)
    assert_same_model(search, expected, atol=1e-5)
    assert isinstance(search.C_, float)
    for name in ("C_", "Cs_", "l1_ratios_", "scores_", "coefs_paths_"):
        assert_allclose(getattr(search, name), getattr(expected, name), atol=1e-4, strict=False)
    assert search.n_iter_.shape == expected.n_iter_.shape
    assert search.score(X, y) == pytest.approx(expected.score(X, y), abs=1e-6)


@pytest.mark.parametrize("rule", ["best", "one_standard_error"])
def test_the_refit_is_a_plain_fit_at_the_chosen_penalty(rule):
    X, y = make_data(200)
    search = Search(Cs=20, l1_ratios=[0.5, 1], rule=rule).fit(X, y)
    assert_same_model(search, Model(C=search.C_, l1_ratio=search.l1_ratio_).fit(X, y), atol=0)
    scores = search.scores_[:, list(search.l1_ratios_).index(search.l1_ratio_)]
    means = scores.mean(axis=0)
    assert means.max() == search.scores_.mean(axis=0).max()
    error = scores[:, means.argmax()].std(ddof=1) / np.sqrt(5) * (rule != "best")
    assert search.Cs_[means >= means.max() - error][0] == search.C_
    assert (search.Cs_[means.argmax()] > search.C_) == (rule != "best")


def test_the_default_folds_do_not_follow_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 8))
    X = X[X[:, 0].argsort()]
    y = rng.logistic(size=2000) < X @ [2, *[0.3] * 7] - 2
    search = Search().fit(X, y)
    assert search.coef_.all()
    assert search.coef_[0, 0] == pytest.approx(2, abs=0.2)
    assert_array_equal(Search().fit(X, y).scores_, search.scores_)
    assert (Search(random_state=1).fit(X, y).scores_[..., 3] != search.scores_[..., 3]).all()


@pytest.mark.parametrize("cv", [None, 4])
def test_rows_without_weight_are_in_no_fold(cv):
    X, y = make_data(200)
    weighted = Search(cv=cv, **TIGHT).fit(X, y, np.arange(200) >= 60)
    assert_allclose(weighted.scores_, Search(cv=cv, **TIGHT).fit(X[60:], y[60:]).scores_, 1e-6)


@pytest.mark.parametrize("unit", [1, 0.37])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_a_table_of_counts_gives_the_model_of_its_samples(storage, unit):
    cells, coef = np.indices((2, 2, 2)).reshape(3, -1).T, [1, -0.7, 0.5]
    events = np.random.default_rng(0).binomial(600, 1 / (1 + np.exp(0.5 - cells @ coef)))
    X, y, counts = np.tile(cells, (2, 1)), np.repeat([1, 0], 8), np.append(events, 600 - events)
    search = Search().fit(storage(X), y, unit * counts)
    assert_allclose(search.coef_, Search().fit(X.repeat(counts, 0), y.repeat(counts)).coef_, 0.1)
    assert_allclose(search.coef_[0], coef, atol=0.15)
    with pytest.warns(UserWarning, match="table of counts.*cv=None"):
        Search(cv=KFold(4, shuffle=True, random_state=0)).fit(storage(X), y, unit * counts)


def test_whole_survey_weights_are_not_dealt_into_folds():
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(100, 200)), np.arange(100) % 2, rng.integers(500, 1500, 100)
    assert Search().fit(X, y, weights).scores_.mean(axis=0).max() < -0.6


def test_alpha_is_the_inverse_of_C():
    X, y = make_data()
    for alpha, C in (4, 0.25), (0, np.inf):
        assert_same_model(Model(alpha=alpha).fit(X, y), Model(C=C).fit(X, y), atol=0)
    search, expected = (
        Search(alphas=[0.1, 49, 3]).fit(X, y),
        Search(Cs=[10, 1 / 49, 1 / 3]).fit(X, y),
    )
    assert_array_equal(search.scores_, expected.scores_)
    assert (search.alpha_, search.C_, search.alphas_.tolist()) == (3, 1 / 3, [0.1, 49, 3])
    assert_allclose(expected.alphas_, search.alphas_)
    assert_array_equal(Search(alphas=4).fit(X, y).Cs_, Search(Cs=4).fit(X, y).Cs_)
    with pytest.warns(UserWarning, match="best alpha, 20, is the smallest"):
        Search(alphas=[20, 30]).fit(X, y)
    for model in (
        Model(alpha=2, C=3),
        Search(alphas=3, Cs=[1]),
        Model(alpha=-1),
        Search(alphas=[-1]),
    ):
        with pytest.raises(ValueError, match=r"alphas? (or Cs?, .* not both|must be)"):
            model.fit(X, y)


def test_an_unconverged_search_warns_once_and_has_finite_scores():
    with pytest.warns(ConvergenceWarning) as caught:
        search = Search(max_iter=2, tol=1e-12).fit(*make_data())
    assert len(caught) == 1
    assert np.isfinite(search.scores_).all()


def test_an_automatic_grid_grows_past_its_best_value():
    X, y = make_data(300, 8)
    X[:, np.abs(Model().fit(X, y).coef_).argmax()] /= 300  # The best feature enters late.
    search = Search().fit(X, y)
    assert len(search.Cs_) > 10
    assert search.Cs_[9] < search.C_ < search.Cs_[-1]
    assert_allclose(np.diff(np.log(search.Cs_)), np.log(search.Cs_[1] / search.Cs_[0]))
    assert search.scores_.shape == search.n_iter_.shape == (5, 1, len(search.Cs_))


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_an_automatic_grid_ends_once_no_feature_can_turn_the_scores_back(unit):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 60))
    y = rng.logistic(size=400) < X[:, 0] + 3 * X[:, 1]
    X[:, 1] *= unit
    search = Search().fit(X, y)
    whole = Search(Cs=np.union1d(search.Cs_, logistic_path(X, y, Cs=10).Cs)).fit(X, y)
    assert (len(search.Cs_) < 10) == (unit == 1)
    assert search.alpha_ == pytest.approx(whole.alpha_)
    assert search.coef_[0, 1] * unit > 2


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("scoring", ["auto", get_scorer("neg_log_loss")])
def test_a_relaxed_model_blends_the_lasso_with_its_refit(n_classes, scoring):
    X, y = make_data(300, 60, n_classes)

    def blend(rows, C, share):
        model = Model(C=C, **TIGHT).fit(X[rows], y[rows])
        weights = np.where(model.coef_.any(axis=0), 0, np.inf)
        unshrunk = Model(penalty_weights=weights, **TIGHT).fit(X[rows], y[rows])
        model.coef_ += share * (unshrunk.coef_ - model.coef_)
        model.intercept_ += share * (unshrunk.intercept_ - model.intercept_)
        return model

    search = Search(relax=True, cv=KFold(3), scoring=scoring, **TIGHT).fit(sp.csr_array(X), y)
    assert search.relax_ > 0
    expected = blend(slice(None), search.C_, search.relax_).predict_proba(X)
    assert_allclose(search.predict_proba(X), expected, atol=1e-6)
    held_out = blend(slice(100, None), 1.5 * search.C_, search.relax_).predict_proba(X[:100])
    assert_allclose(search.scores_[0, 0, search.Cs_ == search.C_], -log_loss(y[:100], held_out))


@pytest.mark.parametrize("seed", range(4))
def test_relaxing_does_no_harm_on_rare_outcomes(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(10_000, 10)), rng.random((10_000, 40)) < 0.02])
    y = rng.logistic(size=10_000) < X[:, 0] + X[:, 1] - 4.3
    plain, relaxed = (Search(relax=r, standardize=True).fit(X[:800], y[:800]) for r in (0, 1))
    assert relaxed.score(X[800:], y[800:]) > 1.05 * plain.score(X[800:], y[800:])


@pytest.mark.filterwarnings("ignore:The best C")
def test_a_refit_that_does_not_exist_is_never_chosen():
    X, _ = make_data(n_features=3)
    search = Search(Cs=[0.3, 1], relax=True).fit(X, X[:, 0] > 0.3)
    assert search.relax_ == 0
    assert_same_model(search, Model(C=search.C_).fit(X, X[:, 0] > 0.3), atol=0)


@pytest.mark.parametrize("params", [{}, {"l1_ratios": [0.5, 1]}, {"Cs": [np.inf, 0.1, 0.01]}])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_max_features_bounds_the_chosen_model(params, n_classes):
    X, y = make_data(200, 30, n_classes)
    most = 6 if "Cs" in params else 3
    assert Search().fit(X, y).coef_.any(axis=0).sum() > most
    search = Search(max_features=most, **params).fit(X, y)
    assert ("Cs" in params) or search.coef_.any(axis=0).sum() == most
    assert search.coef_.any(axis=0).sum() <= most
    assert search.scores_.shape[2] == len(search.Cs_) == len(search.alphas_)
    with pytest.raises(ValueError, match="Every model has more than max_features=1"):
        Search(max_features=1, penalty_weights={0: 0, 1: 0}, **params).fit(X, y)


def test_the_automatic_grid_suits_features_in_unlike_units():
    X, y = load_breast_cancer(return_X_y=True)
    search = Search(cv=3).fit(X, y)
    wide = Search(Cs=np.logspace(-6, 4, 11), cv=3).fit(X, y)
    assert search.scores_.mean(axis=0).max() > 1.05 * wide.scores_.mean(axis=0).max()
    assert search.Cs_[-1] > search.C_


@pytest.mark.parametrize(("Cs", "end"), [([0.03, 0.05], "largest"), ([1000, 10], "smallest")])
def test_a_given_grid_warns_at_its_end(Cs, end):
    with pytest.warns(UserWarning, match=f"is the {end} of the grid"):
        assert len(Search(Cs=Cs).fit(*make_data()).Cs_) == 2


@pytest.mark.parametrize("Cs", [10, [1e-3, 1, 10]])
def test_an_empty_model_that_is_best_is_no_fault(Cs):
    X = np.random.default_rng(0).normal(size=(100, 30))
    assert not Search(Cs=Cs).fit(X, np.arange(100) % 2).coef_.any()


@pytest.mark.parametrize("n_classes", [2, 3, 4])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_a_class_that_a_training_fold_lacks(n_classes, storage):
    X, y = make_data(90, n_classes=max(n_classes - 1, 2))
    y = np.array(["a", "c", "d"])[y * (n_classes > 2)]
    y[0] = "b"
    with pytest.warns(UserWarning, match="no sample of class 'b'"):
        search = Search(cv=KFold(3), **TIGHT).fit(storage(X), y)
    assert np.isfinite(search.scores_).all()
    assert search.predict_proba(X).shape == (90, n_classes)
    if n_classes > 2:
        weights = search.coefs_paths_[0, 0, 4]
        expected = Model(C=search.Cs_[4], **TIGHT).fit(X[30:], y[30:])
        scores = X @ weights[:, :-1].T + weights[:, -1]
        assert (scores[:, 1] < scores.max(axis=1) - 39).all()
        assert_array_equal(search.classes_[scores.argmax(axis=1)], expected.predict(X))


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.filterwarnings("ignore:A training fold has no sample", "ignore:The best C")
def test_without_a_refit_a_class_is_averaged_over_the_folds_that_saw_it(n_classes):
    X, y = make_data(90, 6, n_classes=2)
    y *= n_classes - 2
    y[:10], X[:10, 5] = n_classes - 1, 6  # The first training fold lacks this class.
    search = Search(Cs=[1], cv=KFold(3), refit=False).fit(X, y)
    assert_array_equal(search.predict(X[:10]), y[:10])
    assert_allclose(search.coef_[-1], search.coefs_paths_[1:, 0, 0, -1, :-1].mean(axis=0))
    assert search.error_bound_ == np.inf
    if n_classes > 2:
        assert_allclose(search.coef_[0], search.coefs_paths_[:, 0, 0, 0, :-1].mean(axis=0))
        assert search.intercept_.sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("n_classes", [3, 4, 5])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.filterwarnings("ignore:A training fold has no sample", "ignore:The best C")
def test_an_average_over_folds_that_lack_a_class_ignores_the_column_means(n_classes, storage):
    X, y = make_data(n_classes=n_classes - 1)
    y[:10], X[:10, 5] = n_classes - 1, 6
    # Some L2 makes each fold's coefficients unique.
    search = Search(Cs=[1], l1_ratios=[0.8], cv=KFold(5), refit=False, **TIGHT)
    expected = search.fit(X, y).predict_proba(X)
    assert_array_equal(search.predict(X[:10]), y[:10])
    assert_allclose(search.fit(storage(X + 100), y).predict_proba(X + 100), expected, atol=1e-5)
    assert not search.set_params(fit_intercept=False).fit(storage(X), y).intercept_.any()


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_the_scores_do_not_depend_on_the_threads(storage):
    X, y = make_data(1500, 300, density=0.5)
    search = Search(Cs=4, cv=2, standardize=True)
    expected = search.fit(storage(X), y).scores_
    assert_array_equal(search.set_params(n_jobs=1).fit(storage(X), y).scores_, expected)
    with threadpool_limits(1):
        assert_array_equal(search.set_params(n_jobs=None).fit(storage(X), y).scores_, expected)


@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score"])
@pytest.mark.parametrize("shape", [(1500, 300), (3001, 500), (2222, 1001)])
def test_the_scores_do_not_depend_on_the_threads_of_blas(shape, scoring):
    """Which shapes a threaded product rounds differently depends on the processor."""
    X, y = make_data(*shape, density=0.5)
    search = Search(Cs=6, cv=2, standardize=True, scoring=scoring, n_jobs=1)
    expected = search.fit(X, y).scores_
    with threadpool_limits(1, user_api="blas"):
        assert_array_equal(search.fit(X, y).scores_, expected)


def test_the_users_scorer_stays_in_the_calling_thread():
    def scorer(model, X, y):
        threads.add(threading.current_thread())
        return model.score(X, y)

    threads = set()
    Search(Cs=[1], scoring=scorer).fit(*make_data())
    assert threads == {threading.current_thread()}


def test_groups_reach_the_splitter_and_metadata_the_scorer():
    X, y = make_data()
    groups, weights = np.arange(len(y)) % 7, np.linspace(0.1, 2, len(y))
    splits = list(GroupKFold(3).split(X, y, groups))
    expected = Search(cv=splits, scoring="accuracy").fit(X, y, weights)
    with pytest.raises(ValueError, match="groups to fit needs metadata routing"):
        Search(cv=GroupKFold(3)).fit(X, y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(accuracy_score).set_score_request(sample_weight=True)
        for scoring in ("accuracy", scorer):
            search = Search(cv=GroupKFold(3), scoring=scoring).fit(X, y, weights, groups=groups)
            assert_array_equal(search.scores_, expected.scores_)
            assert search.score(X, y, weights) == expected.score(X, y, weights)


def test_score_is_the_log_loss_and_pickles_stay_sparse():
    X, y = make_data(60, 2000)
    search = Search(cv=3).fit(X, y)
    assert search.score(X, y) == pytest.approx(-log_loss(y, search.predict_proba(X)))
    stored = pickle.dumps(search)
    assert len(stored) < search.coefs_paths_.nbytes / 5
    assert_array_equal(pickle.loads(stored).coefs_paths_, search.coefs_paths_)
    assert not hasattr(Search(), "coefs_paths_")


@pytest.mark.parametrize(
    "params",
    [
        {"use_legacy_attributes": True},
        {"rule": "median"},
        {"rule": "one_standard_error", "refit": False},
        {"relax": True, "refit": False},
        {"max_features": 0},
        {"l1_ratios": []},
        {"l1_ratios": 0.5},
        {"scoring": 3},
        {"penalty": None},
        {"cv": []},
    ],
)
def test_bad_parameters_are_named(params):
    search = Search(**params)
    with pytest.raises(ValueError, match=next(iter(params))):
        search.fit(*make_data())
    assert not hasattr(search, "n_features_in_")


def test_verbose_shows_a_bar_over_the_folds(capsys):
    Search(verbose=1).fit(*make_data())
    assert "/5" in capsys.readouterr().err


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_local_result(backend):
    X, y = make_data()
    with joblib.parallel_config(backend=backend):
        search = Search(n_jobs=2).fit(X, y)
    assert_allclose(search.scores_, Search().fit(X, y).scores_, rtol=1e-12)


def test_a_dask_cluster_gives_the_local_result_though_it_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    X, y = make_data(400)
    folder, parent = str(tmp_path), os.getpid()

    def scorer(model, X, y):
        # The first worker to get here ends its own process, in the middle of its fold.
        if os.getpid() != parent:
            open(os.path.join(folder, f"ran-{os.getpid()}"), "w").close()
            try:
                os.link(os.path.join(folder, f"ran-{os.getpid()}"), os.path.join(folder, "lost"))
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return model.score(X, y)

    params = {"Cs": 4, "cv": StratifiedKFold(6), "scoring": scorer}
    expected = Search(**params).fit(X, y)
    # Even without a dashboard, a cluster takes its port, which another test's cluster may hold.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "scheduler_kwargs": scheduler, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, local_directory=folder, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        search = Search(n_jobs=-1, **params).fit(X, y)
    assert_array_equal(search.scores_, expected.scores_)
    assert_same_model(search, expected, atol=0)
    assert (tmp_path / "lost").exists()
    assert len(list(tmp_path.glob("ran-*"))) >= 2
