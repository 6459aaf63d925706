"""What users pass to the joint estimators, and what they get back."""

import _thread
import pickle
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joint_reference import Judge, make_subjects
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import average_precision_score
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneOut, StratifiedKFold

from sklearn_mlsparse import JointGraphicalLasso, JointGraphicalLassoCV

TABLES, _ = make_subjects(size=6)
X, y = np.vstack(TABLES), np.repeat(["a", "b", "c"], [len(table) for table in TABLES])
COLUMNS = list("uvwxyz")
FRAMES = {name: pd.DataFrame(X[y == name], columns=COLUMNS) for name in "abc"}
each_estimator = pytest.mark.parametrize("kind", [JointGraphicalLasso, JointGraphicalLassoCV])


def test_every_form_of_the_data_gives_the_same_model():
    expected, rows = JointGraphicalLasso().fit(TABLES), np.random.default_rng(0).permutation(len(y))
    reordered = {**FRAMES, "b": FRAMES["b"][COLUMNS[::-1]], "c": pl.DataFrame(FRAMES["c"])[:, ::-1]}
    for data, names in [
        ((X[rows], y[rows]), ["a", "b", "c"]),
        ((pd.concat(FRAMES.values()), pd.Categorical(y)), ["a", "b", "c"]),
        ((reordered,), ["a", "b", "c"]),
        (([table.tolist() for table in TABLES],), [0, 1, 2]),
    ]:
        model = JointGraphicalLasso().fit(*data)
        assert model.groups_.tolist() == names
        assert_allclose(model.precisions_, expected.precisions_, atol=1e-5)
        assert model.score(*data) == pytest.approx(expected.score(TABLES))
    stack = np.array([table[:40] for table in TABLES])
    assert JointGraphicalLasso().fit(stack).precisions_.shape == (6, 6, 3)


def test_standardize_makes_each_groups_units_irrelevant():
    units = 10.0 ** np.random.default_rng(0).integers(-6, 7, (3, 6))
    model = JointGraphicalLasso(standardize=True, tol=1e-8)
    expected = model.fit(TABLES).precisions_
    scaled = model.fit([table * each for table, each in zip(TABLES, units, strict=True)])
    assert_allclose(scaled.precisions_ * units.T * units.T[:, None], expected, atol=1e-7)


def test_the_results_by_group():
    model = JointGraphicalLasso(l1_ratio=0.5).fit(FRAMES)
    edges, likelihoods = pd.DataFrame(model.edges()), []
    for k, name in enumerate("abc"):
        A, part = model.precisions_[..., k], model.model(name)
        assert_allclose(model.covariances_[..., k] @ A, np.eye(6), atol=1e-12)
        assert_allclose(model.locations_[k], TABLES[k].mean(axis=0))
        likelihoods.append(multivariate_normal(part.location_, part.covariance_).logpdf(TABLES[k]))
        assert model.score({name: FRAMES[name]}) == pytest.approx(likelihoods[k].mean())
        assert part.score(FRAMES[name]) == pytest.approx(likelihoods[k].mean())
        own = edges[edges["group"] == name]
        i, j = (own[end].map(COLUMNS.index) for end in ("source", "target"))
        assert 2 * len(own) == np.count_nonzero(A) - 6 > 0
        assert_allclose(own["partial_correlation"], -A[i, j] / np.sqrt(A[i, i] * A[j, j]))
        part.fit(X)
        assert_array_equal(model.precisions_[..., k], A)
    assert model.score(FRAMES) == pytest.approx(np.concatenate(likelihoods).mean())


@each_estimator
@pytest.mark.parametrize(
    "second, message",
    [
        (FRAMES["b"].rename(columns={"v": "q"}), "nothing for column 'v'.*no column labelled 'q'"),
        (TABLES[1][:, :5], "5 features, where 6 are expected"),
        (np.cov(TABLES[1].T), "like a covariance matrix.*joint fits cannot use"),
        (FRAMES["b"][:1], "1 sample"),
        (FRAMES["b"][:0], "0 sample"),
        (FRAMES["b"].assign(w=0.1), "zero variance in column 'w'"),
        (FRAMES["b"].assign(x=np.nan)[COLUMNS[::-1]], "NaN .* in column 'x'"),
        (FRAMES["b"].assign(z="text"), "text in column 'z'"),
    ],
)
def test_a_fault_in_one_group_is_named(kind, second, message):
    model = kind()
    with pytest.raises(ValueError, match=f"In group 'b': .*{message}"):
        model.fit({**FRAMES, "b": second})
    with pytest.raises(NotFittedError):
        model.score(FRAMES)
    assert not hasattr(model, "groups_")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda model: model.score(X[:2], ["a", "d"]), "Group 'd' is unknown: fit saw 'a', 'b'"),
        (lambda model: model.model(0), "Group 0 is unknown"),
        (lambda model: model.score(X), "y must give the group"),
        (lambda model: model.score(TABLES[:2]), "2 tables, and fit saw 3"),
        (lambda model: model.fit(TABLES, y), "y must be None"),
        (lambda model: model.fit([]), "no groups"),
        (lambda model: model.fit(X, y[1:]), "189 rows, and X has 190"),
        (lambda model: model.fit(X, [None, *y[1:]]), "no group for row 0"),
        (lambda model: model.fit(X, ["d", *y[1:]]), "In group 'd': X has 1 sample"),
        (lambda model: model.set_params(alpha=0).fit(X, y), "alpha must be .* above 0"),
        (lambda model: model.set_params(l1_ratio=2).fit(X, y), "l1_ratio must be"),
    ],
)
def test_other_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(JointGraphicalLasso().fit(X, y))


@pytest.mark.parametrize(
    "max_memory, message", [(9e6, "In group 0: At alpha=0.06 about"), (2e7, "link 400 features")]
)
def test_a_problem_beyond_max_memory(max_memory, message):
    tables = np.random.default_rng(0).standard_normal((12, 900, 400), np.float32)
    tables[0] = (
        tables[0].cumsum(axis=1) if max_memory < 1e7 else tables[0] + np.roll(tables[0], 1, 1)
    )
    with pytest.raises(MemoryError, match=message):
        JointGraphicalLasso(0.06, max_memory=max_memory).fit(tables)


@each_estimator
def test_it_is_cloned_searched_and_pickled(kind):
    grid = {"alpha": [0.05, 5]} if kind is JointGraphicalLasso else {"alphas": [[0.05], [5]]}
    best = GridSearchCV(kind(), grid, cv=StratifiedKFold(2)).fit(X, y).best_estimator_
    assert getattr(best, "alpha_", None) == 0.05 or best.alpha == 0.05
    for other in pickle.loads(pickle.dumps(best)), clone(best).fit(X, y):
        assert_array_equal(other.precisions_, best.precisions_)


def test_progress_and_ctrl_c(capsys):
    model = JointGraphicalLasso(verbose=1).fit(TABLES)
    assert "sweep 1: change" in capsys.readouterr().out
    before, tables = model.sparse_precisions_, np.random.default_rng(0).random((3, 100, 600))
    timer = threading.Timer(0.3, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        model.set_params(alpha=1e-4, tol=1e-300, max_iter=10**6, verbose=0).fit(tables)
    assert model.sparse_precisions_ is before and model.n_features_in_ == 6


def test_the_search_scores_each_pair_as_separate_fits_do():
    search = JointGraphicalLassoCV(alphas=[0.02, 1, 0.1], l1_ratios=[0, 0.6], cv=3, tol=1e-8)
    results = pd.DataFrame(search.fit(TABLES).cv_results_)
    assert results["alphas"].tolist() == [1, 0.1, 0.02] * 2
    splits = [list(KFold(3).split(table))[1] for table in TABLES]
    train, test = ([T[rows[i]] for T, rows in zip(TABLES, splits, strict=True)] for i in (0, 1))
    for row in results.itertuples():
        model = JointGraphicalLasso(row.alphas, l1_ratio=row.l1_ratios, tol=1e-8).fit(train)
        # As in scikit-learn, test rows are taken about their own mean.
        moved = [T - T.mean(axis=0) + mean for T, mean in zip(test, model.locations_, strict=True)]
        assert row.split1_test_score == pytest.approx(model.score(moved), abs=1e-4)
    best = results.loc[results["mean_test_score"].idxmax()]
    assert (search.alpha_, search.l1_ratio_) == (best["alphas"], best["l1_ratios"])
    assert Judge(search, TABLES).residual() < 1e-8


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_the_grid_starts_at_the_empty_model(l1_ratio):
    top = JointGraphicalLassoCV(alphas=1, l1_ratios=[l1_ratio]).fit(TABLES).alpha_
    fits = [JointGraphicalLasso(a * top, l1_ratio=l1_ratio).fit(TABLES) for a in (1.001, 0.999)]
    assert [len(fit.edges()["source"]) > 0 for fit in fits] == [False, True]


def test_the_search_finds_a_shared_graph_and_the_peak_of_a_fine_grid():
    tables, links = make_subjects([60] * 6, 20)
    search, upper = JointGraphicalLassoCV(standardize=True).fit(tables), np.triu_indices(20, 1)
    strengths = np.abs(search.model(0).partial_correlation_.toarray())
    assert average_precision_score(links[upper], strengths[upper]) > 0.9
    fine = clone(search).set_params(alphas=np.geomspace(0.02, 0.2, 20)).fit(tables)
    assert search.alpha_ == pytest.approx(fine.alpha_, rel=0.15)
    assert clone(search).set_params(rule="one_standard_error").fit(tables).alpha_ > search.alpha_


def test_the_search_goes_below_its_grid_while_the_score_rises():
    tables = [table * [100, 100, 1, 1, 1, 1] for table in make_subjects((900, 900), 6)[0]]
    results = JointGraphicalLassoCV().fit(tables).cv_results_
    assert results["alphas"][results["mean_test_score"].argmax()] < results["alphas"][0] / 1000


def test_a_column_may_be_constant_in_one_fold():
    tables = [table.copy() for table in TABLES]
    tables[1][3:, 2] = 0
    assert Judge(JointGraphicalLassoCV().fit(tables), tables).residual() < 1e-4


@pytest.mark.parametrize(
    "params, message",
    [
        ({"alphas": [5, 1]}, "smallest of the grid"),
        ({"alphas": [1e-3, 1e-4]}, "largest of the grid"),
        ({"max_edges": 3}, "max_edges=3"),
    ],
)
def test_the_search_says_if_it_stopped_short(params, message):
    with pytest.warns(UserWarning, match=message):
        JointGraphicalLassoCV(**params).fit(TABLES)


@pytest.mark.parametrize(
    "unit, max_iter, cause", [(1, 1, "in max_iter=1 "), (1e6, 1000, "before rounding stopped it")]
)
def test_the_search_says_why_its_fits_did_not_converge(unit, max_iter, cause):
    tables = [unit * table for table in make_subjects((4, 4), 8)[0]]
    with pytest.warns(ConvergenceWarning, match=f"of the search's 3 fits did not converge {cause}"):
        JointGraphicalLassoCV(alphas=[0.1], cv=2, max_iter=max_iter).fit(tables)


@pytest.mark.parametrize(
    "params, message",
    [
        ({"cv": 50}, "In group 1: .*n_splits=50"),
        ({"cv": LeaveOneOut()}, "In group 1: cv gave 40 folds"),
        ({"cv": [([0, 1], [2])]}, "a number or a splitter"),
        ({"alphas": [0.1, 0]}, "positive numbers"),
        ({"l1_ratios": []}, "l1_ratios must be"),
        ({"l1_ratios": [0, 1.5]}, "l1_ratios must be"),
    ],
)
def test_bad_parameters_of_the_search(params, message):
    with pytest.raises(ValueError, match=message):
        JointGraphicalLassoCV(**params).fit(TABLES)
