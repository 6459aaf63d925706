import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.covariance import GraphicalLassoCV
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, PredefinedSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelGraphicalLasso, MultilevelGraphicalLassoCV
from sklearn_mlsparse.datasets import make_chain_graph, make_random_graph


def samples(n=100, p=10):
    return make_chain_graph(n, p, correlation=0.5, random_state=0)[0] * np.linspace(1, 2, p) + 1


def fold_scores(search):
    return np.array([row for name, row in search.cv_results_.items() if name.startswith("split")])


@pytest.mark.filterwarnings("ignore:The best alpha")  # This grid is short, to be quick.
@parametrize_with_checks([MultilevelGraphicalLassoCV(alphas=2, n_refinements=2, cv=2)])
@pytest.mark.filterwarnings("ignore:No alpha is best")  # Some checks have redundant features.
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("grid", [{"n_refinements": 3}, {"alphas": [0.03, 0.5, 0.1, 1.0]}])
def test_agrees_with_scikit_learn(grid):
    X = samples()
    theirs = GraphicalLassoCV(tol=1e-9, enet_tol=1e-11, max_iter=500, **grid).fit(X)
    ours = MultilevelGraphicalLassoCV(tol=1e-7, **grid).fit(X)
    assert ours.cv_results_.keys() == theirs.cv_results_.keys()
    for name, values in theirs.cv_results_.items():
        assert_allclose(ours.cv_results_[name], values, rtol=1e-5)
    assert_allclose(ours.alpha_, theirs.alpha_)
    assert_allclose(ours.precision_, theirs.precision_, atol=1e-5)
    assert (
        theirs.get_params().items()
        <= MultilevelGraphicalLassoCV(**theirs.get_params()).get_params().items()
    )


@pytest.mark.parametrize(
    ("p", "form", "params"),
    [
        (10, np.asarray, {"assume_centered": True}),
        (10, sp.csc_array, {"penalize_diagonal": True, "solver": "bcd"}),
        (1100, np.float32, {}),
        (1100, sp.csr_array, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The best alpha")
def test_scores_are_held_out_likelihoods(p, form, params):
    X = make_chain_graph(120, p, random_state=0)[0] + 0.1
    search = MultilevelGraphicalLassoCV(alphas=[0.7, 0.6], cv=2, tol=1e-6, **params).fit(form(X))
    for scores, (train, test) in zip(fold_scores(search), KFold(2).split(X), strict=True):
        A = MultilevelGraphicalLasso(0.6, tol=1e-6, **params).fit(X[train]).precision_
        centred = X[test] - (0 if "assume_centered" in params else X[test].mean(axis=0))
        trace = np.sum(centred @ A * centred) / len(test)
        assert np.count_nonzero(A) > p
        expected = (np.linalg.slogdet(A)[1] - trace - p * np.log(2 * np.pi)) / 2
        assert_allclose(scores[1], expected, rtol=1e-6)


def test_the_refit_is_a_plain_fit():
    X = samples(100, 30)
    search = MultilevelGraphicalLassoCV().fit(X)
    plain = MultilevelGraphicalLasso(search.alpha_).fit(X)
    assert search.sparse_precision_.nnz > 30
    assert_array_equal(search.precision_, plain.precision_)
    assert search.score(X) == plain.score(X)
    assert search.n_iter_ == plain.n_iter_


def test_fewer_samples_than_features():
    search = MultilevelGraphicalLassoCV().fit(make_random_graph(20, 40, random_state=0)[0])
    assert all(np.isfinite(values).all() for values in search.cv_results_.values())
    assert np.linalg.eigvalsh(search.precision_)[0] > 0


def test_too_few_iterations_give_one_warning():
    with pytest.warns(ConvergenceWarning, match=r"of the search's \d+ fits") as caught:
        search = MultilevelGraphicalLassoCV(max_iter=2).fit(samples(20, 40))
    assert len(caught) == 1
    assert np.isfinite(fold_scores(search)).all()


def test_one_standard_error_rule():
    X = samples()
    best = MultilevelGraphicalLassoCV(alphas=12, n_refinements=1).fit(X)
    sparser = MultilevelGraphicalLassoCV(alphas=12, n_refinements=1, rule="one_standard_error")
    scores, alphas = fold_scores(best)[:, :-1], best.cv_results_["alphas"][:-1]
    means = scores.mean(axis=0)
    bar = means.max() - scores[:, means.argmax()].std(ddof=1) / np.sqrt(5)
    assert sparser.fit(X).alpha_ == alphas[means >= bar].max() > best.alpha_


def test_an_automatic_grid_is_extended():
    X, _ = make_chain_graph(5000, 5, correlation=0.99, random_state=0)
    with pytest.warns(UserWarning, match="smallest of the grid"):
        short = MultilevelGraphicalLassoCV(n_refinements=1).fit(X)
    assert MultilevelGraphicalLassoCV().fit(X).alpha_ < short.alpha_ / 3


@pytest.mark.parametrize("rule", ["best", "one_standard_error"])
def test_penalties_that_are_not_scored_would_not_have_been_chosen(rule):
    X = make_chain_graph(150, 60, correlation=0.8, random_state=0)[0]
    search = MultilevelGraphicalLassoCV(cv=3, rule=rule, tol=1e-9).fit(X)
    grid = np.geomspace(1, 0.01, 4) * search.cv_results_["alphas"][0]
    for _ in range(4):  # scikit-learn's rounds.
        with warnings.catch_warnings(action="ignore"):
            full = MultilevelGraphicalLassoCV(cv=3, alphas=grid, rule=rule, tol=1e-9).fit(X)
        best = full.cv_results_["mean_test_score"][: len(grid)].argmax()
        grid = np.sort([*grid, *np.geomspace(grid[best - 1], grid[best + 1], 6)[1:-1]])[::-1]
    assert search.alpha_ == pytest.approx(full.alpha_) and search.sparse_precision_.nnz > 170
    assert len(search.cv_results_["alphas"]) < len(full.cv_results_["alphas"])


@pytest.mark.parametrize("max_edges", ["auto", 3000])
def test_a_search_finds_the_best_of_a_fine_grid_whatever_its_memory(max_edges):
    X = make_random_graph(200, 120, random_state=0)[0]
    search = MultilevelGraphicalLassoCV(cv=2, max_edges=max_edges).fit(X)
    fine = search.alpha_ * np.geomspace(1.3, 1 / 1.3, 9)
    best = MultilevelGraphicalLassoCV(alphas=fine, cv=2).fit(X).alpha_
    assert search.alpha_ == pytest.approx(best, rel=0.1) and search.sparse_precision_.nnz > 400
    assert clone(search).set_params(max_memory=4e6).fit(X).alpha_ == pytest.approx(
        search.alpha_, rel=1e-3
    )


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_the_counts_of_a_table_are_dealt_into_the_folds(storage):
    X = 1.0 * (make_chain_graph(3000, 4, correlation=0.6, random_state=0)[0] > 0)
    rows, counts = np.unique(X, axis=0, return_counts=True)
    search = MultilevelGraphicalLassoCV().fit(storage(rows), sample_weight=counts)
    assert_allclose(search.precision_, MultilevelGraphicalLassoCV().fit(X).precision_, atol=0.1)
    with pytest.warns(UserWarning, match="look like a table of counts"):
        search.fit(storage(rows), sample_weight=counts / counts.sum())


def test_population_weights_are_not_counts():
    rng = np.random.default_rng(0)
    X, weights = rng.integers(2, size=(60, 30)), rng.integers(1000, 3000, 60)
    search = MultilevelGraphicalLassoCV().fit(X, sample_weight=weights)
    assert len(search.edges()["source"]) < 10


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_few_rare_items_do_not_empty_the_graph(standardize, storage):
    X = 1.0 * (make_chain_graph(400, 11, random_state=0)[0] > 0)
    search = MultilevelGraphicalLassoCV(standardize=standardize)
    X[:, 8:] = 0
    X[[10, 150], 8] = X[[10, 150, 300], 9] = X[[150, 300], 10] = 1
    assert search.fit(storage(X)).precision_.diagonal(1)[:7].all()
    assert search.alpha_ == pytest.approx(clone(search).fit(X[:, :8]).alpha_, rel=0.3)
    with pytest.warns(UserWarning, match="one value in nearly all rows of columns 0, 1, 2"):
        search.set_params(standardize=True).fit(storage(X[:, 8:]))


def test_a_grid_cut_short_by_max_edges_is_extended_while_there_is_room():
    X, _ = make_chain_graph(200, 60, correlation=0.9, random_state=0)
    with pytest.warns(UserWarning, match="smallest of the grid"):
        short = MultilevelGraphicalLassoCV(max_edges=400, n_refinements=1).fit(X)
    with pytest.warns(UserWarning, match="smaller one may be better.*max_edges=400"):
        longer = MultilevelGraphicalLassoCV(max_edges=400, n_refinements=6).fit(X)
    assert longer.alpha_ < short.alpha_
    assert len(longer.edges()["source"]) <= 400


@pytest.mark.parametrize(("alphas", "end"), [([1, 0.7], "smallest"), ([0.002, 0.001], "largest")])
def test_a_users_grid_warns_at_its_ends(alphas, end):
    with pytest.warns(UserWarning, match=f"is the {end} of the grid") as caught:
        MultilevelGraphicalLassoCV(alphas=alphas).fit(samples())
    assert len(caught) == 1


@pytest.mark.parametrize("alphas", [4, [5.0, 0.05, 0.01]])
def test_an_empty_model_can_be_best_without_a_warning(alphas):
    X = np.random.default_rng(0).standard_normal((60, 20))
    assert MultilevelGraphicalLassoCV(alphas=alphas).fit(X).sparse_precision_.nnz == 20


def test_a_feature_that_is_constant_in_one_training_fold():
    X = samples()
    rare = np.column_stack([X, np.arange(100) == 0])
    search = MultilevelGraphicalLassoCV().fit(rare)
    assert np.isfinite(fold_scores(search)).all()
    assert_allclose(search.alpha_, MultilevelGraphicalLassoCV().fit(X).alpha_, rtol=0.2)


def test_zero_in_a_users_grid():
    alphas = [1.5, 0.6, 0.1, 0]
    assert_array_equal(
        MultilevelGraphicalLassoCV(alphas=alphas).fit(samples()).cv_results_["alphas"], alphas
    )
    with pytest.warns(UserWarning, match="alpha=0 could not be fitted"):
        search = MultilevelGraphicalLassoCV(alphas=alphas).fit(samples(20, 18))
    assert_array_equal(search.cv_results_["alphas"], alphas[:-1])
    assert np.isfinite(fold_scores(search)).all()


@pytest.mark.parametrize("limit", [{"max_edges": 2000}, {"max_memory": 2e6}])
def test_a_fold_that_meets_a_limit_shortens_the_grid(limit):
    X, _ = make_chain_graph(60, 300, random_state=0)
    with pytest.warns(UserWarning, match=f"in one fold.*{next(iter(limit))}"):
        search = MultilevelGraphicalLassoCV(alphas=[0.7, 0.5, 0.1], cv=3, **limit).fit(X)
    assert_array_equal(search.cv_results_["alphas"], [0.7, 0.5])
    assert search.alpha_ == 0.5


def test_no_room_for_any_edge():
    with pytest.warns(UserWarning, match="max_edges=0"):
        search = MultilevelGraphicalLassoCV(max_edges=0).fit(samples())
    assert search.sparse_precision_.nnz == 10


def test_a_lone_test_sample_is_scored_about_the_training_mean():
    X = samples(12, 3)
    search = MultilevelGraphicalLassoCV(alphas=[0.3], cv=LeaveOneOut()).fit(X)
    expected = MultilevelGraphicalLasso(0.3).fit(X[1:]).score(X[:1])
    assert_allclose(search.cv_results_["split0_test_score"][0], expected)


def test_groups_reach_the_splitter():
    X, groups = samples(), np.arange(100) % 3
    search = MultilevelGraphicalLassoCV(cv=GroupKFold(3))
    with pytest.raises(ValueError, match="needs metadata routing"):
        search.fit(X, groups=groups)
    with config_context(enable_metadata_routing=True):
        search.fit(X, groups=groups)
        MultilevelGraphicalLassoCV(cv=3, n_refinements=2).fit(X)
    explicit = MultilevelGraphicalLassoCV(cv=GroupKFold(3).split(X, groups=groups)).fit(X)
    assert_array_equal(fold_scores(search), fold_scores(explicit))


@pytest.mark.parametrize("cv", [None, KFold(4, shuffle=True, random_state=0), GroupKFold(3)])
@pytest.mark.parametrize("absent", ["weightless", "unobserved"])
def test_folds_cover_only_the_rows_that_count(absent, cv):
    X, groups = samples(200), np.arange(200) // 20
    search = MultilevelGraphicalLassoCV(cv=cv, missing="em")
    grouped = isinstance(cv, GroupKFold)
    with config_context(enable_metadata_routing=True):
        expected = clone(search).fit(X[45:], **({"groups": groups[45:]} if grouped else {}))
        weights = np.arange(200) >= 45 if absent == "weightless" else None
        X[:45] = 1e3 if absent == "weightless" else np.nan
        search.fit(X, sample_weight=weights, **({"groups": groups} if grouped else {}))
    assert_allclose(fold_scores(search), fold_scores(expected))
    assert search.alpha_ == pytest.approx(expected.alpha_) and search.sparse_precision_.nnz > 10


def test_folds_that_are_given_by_position_keep_their_rows():
    X, labels = samples(200), np.arange(200) // 40
    expected = MultilevelGraphicalLassoCV(cv=PredefinedSplit(labels[45:])).fit(X[45:])
    for cv in (PredefinedSplit(labels), list(KFold(5).split(X))):
        search = MultilevelGraphicalLassoCV(cv=cv).fit(X, sample_weight=np.arange(200) >= 45)
        assert_allclose(fold_scores(search), fold_scores(expected))


def test_progress(capsys):
    MultilevelGraphicalLassoCV(verbose=True).fit(samples())
    assert "Cross-validation" in capsys.readouterr().err


def test_a_pickle_holds_no_private_class():
    search = MultilevelGraphicalLassoCV().fit(samples())
    assert b"mlsparse." not in pickle.dumps(search.__getstate__())
    assert pickle.loads(pickle.dumps(search)).score(samples()) == search.score(samples())


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_refinements": 0}, "n_refinements must be"),
        ({"rule": "worst"}, "rule must be"),
        ({"covariance": "precomputed"}, "needs samples"),
        ({"cv": []}, "no folds"),
        ({"cv": [([0], [1, 2])]}, "two training samples"),
    ],
)
def test_bad_parameters_leave_no_model(params, message):
    search = MultilevelGraphicalLassoCV(**params)
    with pytest.raises(ValueError, match=message):
        search.fit(samples())
    assert not [name for name in vars(search) if name.endswith("_")]
