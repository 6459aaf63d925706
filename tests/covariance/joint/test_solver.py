"""The joint graphical lasso's solutions, against its optimality conditions and other solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_reference import allocates_under, make_groups
from joint_reference import Judge, make_subjects
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

from sklearn_mlsparse import JointGraphicalLasso, MultilevelGraphicalLasso
from sklearn_mlsparse.covariance._joint import iterate
from sklearn_mlsparse.datasets import make_hub_graph

each_ratio = pytest.mark.parametrize("l1_ratio", [0, 0.4, 1])


def assert_optimal(model, tables):
    judge, size = Judge(model, tables), model.n_features_in_
    assert judge.residual() <= 1.05 * model.tol
    assert judge.residual() <= 1.05 * model.optimality_ + model.tol / 100
    assert model.optimality_ <= model.tol
    assert -1e-11 <= judge.gap() <= model.error_bound_ + 1e-11
    assert model.error_bound_ <= model.tol / 10 * size
    assert all((A != A.T).nnz == 0 and A.data.all() for A in model.sparse_precisions_)
    assert max(A.nnz for A in model.sparse_precisions_) > size


@each_ratio
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize(
    "counts, size",
    [((60, 40, 90), 15), ((500, 3, 12), 25), ((20,) * 19, 9), ((30, 40), 150)],
    ids=["plain", "unequal", "many", "wide"],
)
def test_it_meets_the_optimality_conditions(counts, size, tol, l1_ratio):
    tables, _ = make_subjects(counts, size)
    alpha = 0.4 / len(counts)
    assert_optimal(JointGraphicalLasso(alpha, l1_ratio=l1_ratio, tol=tol).fit(tables), tables)


@pytest.mark.parametrize("options", [{"standardize": True}, {"assume_centered": True}], ids=str)
def test_the_data_options(options):
    tables, _ = make_subjects()
    assert_optimal(JointGraphicalLasso(l1_ratio=0.3, **options).fit(tables), tables)


@each_ratio
def test_a_tiny_penalty_with_fewer_rows_than_variables(l1_ratio):
    tables, _ = make_subjects((6, 9, 4), 16)
    assert_optimal(JointGraphicalLasso(1e-4, l1_ratio=l1_ratio).fit(tables), tables)


def test_only_the_l1_term_lets_the_graphs_differ():
    tables, _ = make_subjects()
    same, different = (JointGraphicalLasso(l1_ratio=r).fit(tables).precisions_ for r in (0, 0.5))
    assert_array_equal(same.any(axis=2), same.all(axis=2))
    assert (different.any(axis=2) != different.all(axis=2)).any()


@each_ratio
def test_one_group_is_the_plain_graphical_lasso(l1_ratio):
    (X,), _ = make_subjects([50], 30)
    joint = JointGraphicalLasso(0.3, l1_ratio=l1_ratio, tol=1e-9).fit(X)
    plain = MultilevelGraphicalLasso(0.3, tol=1e-9).fit(X)
    assert_allclose(joint.precisions_[..., 0], plain.precision_, atol=1e-7)
    assert joint.score(X) == pytest.approx(plain.score(X))
    assert joint.model(0).alpha == pytest.approx(0.3)
    assert joint.model(0).costs_[-1][0] == pytest.approx(plain.costs_[-1][0])


def test_it_agrees_with_nilearn():
    connectome = pytest.importorskip("nilearn.connectome")
    tables = [(X - X.mean(axis=0)) / X.std(axis=0) for X in make_subjects(size=10)[0]]
    theirs = connectome.GroupSparseCovariance(alpha=0.08, tol=1e-9, max_iter=100).fit(tables)
    ours = JointGraphicalLasso(0.08, tol=1e-8).fit(tables)
    assert 0.2 < (ours.precisions_ != 0).mean() < 0.8
    assert_allclose(ours.precisions_, theirs.precisions_, atol=1e-4)


def make_blocks(sizes, counts=(150, 60, 90)):
    X, labels = make_groups(sizes, sum(counts))
    return np.split(X, np.cumsum(counts)[:-1]), labels


@each_ratio
def test_the_components_together_are_optimal_for_the_whole(l1_ratio):
    tables, _ = make_blocks([135, 30, *[5] * 22, 2, 2, *[1] * 20])
    model = JointGraphicalLasso(0.27, l1_ratio=l1_ratio, tol=1e-7)
    parts = model.fit(tables).precisions_
    assert_optimal(model, tables)
    assert 30 < connected_components(parts.any(axis=2))[0] < 100


def test_a_hub_may_have_any_number_of_neighbours():
    tables = [make_hub_graph(300, 400, correlation=0.6, random_state=k)[0] for k in range(2)]
    model = JointGraphicalLasso(0.3).fit(tables)
    assert_optimal(model, tables)
    assert np.diff(model.sparse_precisions_[0].indptr)[0] > 390


def test_thousands_of_variables_need_no_square_matrix():
    tables, _ = make_blocks([4] * 1000, (100, 100))
    with allocates_under(8 * 4000**2 / 2):
        model = JointGraphicalLasso(0.4).fit(tables)
    assert model.sparse_precisions_[1].nnz > 2 * 4000


@pytest.mark.parametrize("storage", [sp.csr_array, np.asfortranarray, np.float32])
def test_any_storage_gives_the_optimum(storage):
    tables = [storage(X) for X in make_blocks([20, 10, *[4] * 30])[0]]
    assert_optimal(JointGraphicalLasso(0.25).fit(tables), tables)


def test_threads_do_not_change_a_bit(monkeypatch):
    tables, results = make_subjects((80, 90), 300)[0], []
    for n_threads in 1, 3:
        # Busy cores would get one thread, whatever the limit.
        monkeypatch.setattr(iterate, "prompt_threads", lambda count=n_threads: count)
        results.append(JointGraphicalLasso(0.17, standardize=True).fit(tables).precisions_)
    assert connected_components(results[0][..., 0])[0] < 30
    assert_array_equal(*results)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_warm_start_saves_sweeps_and_any_start_gives_the_optimum(standardize):
    tables, _ = make_subjects(size=40)
    model = JointGraphicalLasso(warm_start=True, standardize=standardize, tol=1e-7)
    cold = model.fit(tables).n_iter_
    assert model.fit(tables).n_iter_ < cold / 2
    others, _ = make_subjects(size=40, seed=1)
    assert_optimal(model.set_params(alpha=0.05).fit(others), others)
    assert_optimal(model.fit(others[:2]), others[:2])


def test_an_unconverged_fit_warns_and_is_definite_with_a_true_bound():
    tables, _ = make_subjects((20, 25), 40)
    with pytest.warns(ConvergenceWarning, match="joint graphical lasso did not converge"):
        model = JointGraphicalLasso(0.05, max_iter=2).fit(tables)
    assert model.optimality_ > model.tol
    assert np.isfinite(Judge(model, tables).objective())
    assert Judge(model, tables).gap() <= model.error_bound_


def test_a_penalty_that_is_lost_in_rounding_ends_early_with_a_warning():
    tables, _ = make_subjects((3, 4), 8)
    with pytest.warns(ConvergenceWarning, match="rounding stopped it.*standardize=True"):
        model = JointGraphicalLasso().fit([1e6 * X for X in tables])
    assert all(np.linalg.eigvalsh(A)[0] > 0 for A in model.precisions_.T)


def test_a_penalty_over_every_covariance_leaves_the_diagonals():
    tables, _ = make_subjects(size=130)
    model = JointGraphicalLasso(1e9).fit(tables)
    assert_allclose(model.precisions_[..., 1], np.diag(1 / tables[1].var(axis=0)))
    assert len(model.edges()["group"]) == 0
