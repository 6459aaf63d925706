import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from covariance_reference import (
    TIGHT,
    assert_optimal,
    assert_same_bits,
    assert_same_precision,
    covariance,
    each_method,
    each_solver,
    make_data,
    make_groups,
    make_weights,
)
from numpy.testing import assert_allclose

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse import graphical_lasso_path
from sklearn_mlsparse.datasets import make_chain_graph


def triplets(weights):
    rows, columns = np.nonzero(np.tril(weights != 1))
    return rows, columns, weights[rows, columns]


each_form = pytest.mark.parametrize("form", [np.array, triplets])


@each_method
@each_form
@pytest.mark.parametrize("alpha", [0, 0.3])
def test_a_known_chain_gets_its_maximum_likelihood_estimate(method, form, alpha):
    X = make_data(n_features=8)
    S, expected = covariance(X), np.zeros((8, 8))
    for j in range(7):
        expected[j : j + 2, j : j + 2] += np.linalg.inv(S[j : j + 2, j : j + 2])
        expected[j, j] -= (j > 0) / S[j, j]
    weights = np.where(expected != 0, 0, np.inf)
    method = {**method, "block_size": 3} if "block_size" in method else method
    model = Model(alpha, penalty_weights=form(weights), **method, **TIGHT).fit(X)
    assert_same_precision(model, expected, atol=1e-8)
    assert model.sparse_precision_.nnz == 22


@each_method
@pytest.mark.parametrize("penalize_diagonal", [False, True])
def test_both_forms_reach_the_weighted_optimum(method, penalize_diagonal):
    X, weights = make_data(), make_weights(30)
    model, other = (
        Model(0.3, penalty_weights=form, penalize_diagonal=penalize_diagonal, **method, tol=1e-7)
        for form in (weights, triplets(weights))
    )
    assert_optimal(model.fit(X), X)
    assert_same_bits(other.fit(X), model)
    assert model.precision_[weights == 0].all() and not model.precision_[weights == np.inf].any()


@each_solver
def test_equal_weights_multiply_alpha(method):
    X = make_data()
    model = Model(0.6, penalty_weights=np.full((30, 30), 0.5), **method, **TIGHT).fit(X)
    assert_same_precision(model, Model(0.3, **TIGHT).fit(X))


def test_diagonal_weights_count_only_with_penalize_diagonal():
    X, weights = make_data(), np.ones((30, 30)) + np.diag(np.arange(30))
    assert_same_bits(Model(0.3, penalty_weights=weights).fit(X), Model(0.3).fit(X))
    model = Model(0.3, penalty_weights=weights, penalize_diagonal=True, **TIGHT).fit(X)
    assert_allclose(model.covariance_.diagonal(), X.var(axis=0) + 0.3 * weights.diagonal())


@each_solver
@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_weights_join_and_split_components_of_wide_data(method, storage):
    X, labels = make_groups([30, 30, 5, 5, 2, 2] + [1] * 1000, n_samples=200)
    first = [np.flatnonzero(labels == group) for group in range(8)]
    rows = [first[0][0], first[2][0], first[4][0], first[6][0]]
    columns = [first[1][0], first[3][0], first[4][1], first[7][0]]
    weights = rows, columns, [0, 1e-4, np.inf, 0]
    model = Model(0.4, penalty_weights=weights, **method).fit(storage(X))
    assert_optimal(model, X)
    assert list(model.precision_[rows, columns] != 0) == [True, True, False, True]


@each_solver
def test_free_edges_with_fewer_samples_than_features(method):
    X = make_data(12, 30)
    model = Model(0.3, penalty_weights=(np.arange(29), np.arange(29) + 1, 0), **method).fit(X)
    assert_optimal(model, X)
    assert model.precision_.diagonal(1).all()


@each_solver
def test_a_warm_start_drops_edges_that_are_now_forbidden(method):
    X = make_data()
    model = Model(0.3, warm_start=True, **method).fit(X)
    source, target = (model.edges()[end][:5] for end in ("source", "target"))
    model.set_params(penalty_weights=(source, target, np.inf)).fit(X)
    assert_optimal(model, X)
    assert not model.precision_[source, target].any()


@each_solver
@pytest.mark.parametrize(("unit", "alpha"), [(1, 1e10), (1e-20, 1e300)])
def test_a_huge_alpha_leaves_only_the_free_edges(method, unit, alpha):
    X = make_data() * unit
    model = Model(alpha, penalty_weights=(np.arange(29), np.arange(29) + 1, 0), **method).fit(X)
    assert_optimal(model, X)
    assert model.sparse_precision_.nnz == 30 + 2 * 29


@pytest.mark.parametrize("labels", [list("abcd"), [3, 1, 0, 2], [(0, 1), (0, 0), (1, 1), (1, 0)]])
def test_a_frame_of_weights_is_aligned_by_its_labels(labels):
    X = pd.DataFrame(make_data(n_features=4), columns=labels)
    weights = 1 / X.corr().abs()
    expected = Model(0.1, penalty_weights=weights.to_numpy()).fit(X)
    assert_optimal(expected, X)
    shuffled = weights.iloc[[2, 0, 3, 1], [1, 3, 2, 0]]
    assert_same_bits(Model(0.1, penalty_weights=shuffled).fit(X), expected)
    path = graphical_lasso_path(X, alphas=[0.1], penalty_weights=shuffled)
    assert_same_precision(path.precisions[0].toarray(), expected, atol=1e-3)
    with pytest.raises(ValueError, match="labels of penalty_weights do not match"):
        Model(0.1, penalty_weights=shuffled.set_axis(list("wxyz"), axis=1)).fit(X)


@pytest.mark.parametrize(
    "matrix",
    [
        ((1, 0, 2), (0, 1, 1), (2, 1, 1)),
        ((1, 0.5, 2), (0.5, 1, np.inf), (2, np.inf, 1)),
        ((1, 0.5), (0.5, 1)),
        tuple(map(tuple, make_weights(4))),
    ],
)
def test_nested_tuples_are_a_matrix(matrix):
    X = make_data(n_features=len(matrix))
    expected = Model(0.1, penalty_weights=np.array(matrix)).fit(X)
    assert_same_bits(Model(0.1, penalty_weights=matrix).fit(X), expected)


def test_a_tuple_that_is_valid_in_both_forms_is_refused():
    X = make_data(n_features=3)
    with pytest.raises(ValueError, match="ambiguous"):
        Model(0.1, penalty_weights=((0, 1, 2), (1, 2, 0), (2, 0, 1))).fit(X)
    assert_optimal(Model(0.1, penalty_weights=((0, 0, 1), (1, 2, 2), (0, 2, 1))).fit(X), X)


@pytest.mark.parametrize("weight", [100, 0.01])
@pytest.mark.parametrize(("size", "max_memory"), [(400, 4e6), (400, 6e6), (1100, 1.2e7)])
def test_the_memory_needed_follows_the_weighted_penalty(weight, size, max_memory):
    X, _ = make_chain_graph(200, size, random_state=0)
    weights = np.full((size, size), float(weight))
    model = Model(0.5 / weight, penalty_weights=weights, max_memory=max_memory).fit(X)
    assert_same_precision(model, Model(0.5).fit(X), atol=2e-3)
    with pytest.raises(MemoryError, match="Use alpha=") as refusal:
        model.set_params(alpha=0.005 / weight).fit(X)
    suggested = float(str(refusal.value).split("Use alpha=")[1].split()[0])
    assert 0.05 < suggested * weight < 0.5


def test_other_spellings_of_the_weights():
    X, weights = make_data(n_features=3), np.array([[1, 0, 2], [0, 1, 1], [2, 1, 1]])
    expected = Model(0.1, penalty_weights=weights.astype(float)).fit(X)
    both_triangles = [0, 1, 0, 2], [1, 0, 2, 0], [0, 0, 2, 2]
    narrow = np.uint8([0, 0]), np.uint8([1, 2]), np.float32([0, 2])
    for form in (weights, weights.tolist(), pd.DataFrame(weights), both_triangles, narrow):
        assert_same_bits(Model(0.1, penalty_weights=form).fit(X), expected)
    assert_same_bits(Model(0.1, penalty_weights=([], [], [])).fit(X), Model(0.1).fit(X))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (sp.eye_array(3), "cannot be a sparse matrix"),
        (np.ones((2, 2)), r"shape \(2, 2\), but X has 3 features"),
        (2.0, r"shape \(\)"),
        (np.triu(np.ones((3, 3))), r"symmetric, but entry \(0, 1\)"),
        (-np.ones((3, 3)), "negative or NaN"),
        (np.full((3, 3), np.nan), "negative or NaN"),
        (np.full((3, 3), 1j), "must hold real numbers"),
        ("adaptive", "must hold real numbers"),
        (([0], [1]), r"must be \(rows, columns, values\)"),
        (([0], [1, 2], [1]), "equally long"),
        (([0], [3], [1]), "integers from 0 to 2"),
        (([-1], [1], [1]), "integers from 0 to 2"),
        (([0.5], [1], [1]), "integers from 0 to 2"),
        (([0, 1], [1, 0], [1, 2]), "two different weights"),
        (([1], [1], [np.inf]), "diagonal penalty is infinite.* column 1"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        Model(penalty_weights=weights, penalize_diagonal=True).fit(make_data(n_features=3))
