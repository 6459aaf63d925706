import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from covariance_reference import TIGHT, assert_same_precision, make_data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_mlsparse import MultilevelGraphicalLasso, graphical_lasso_path
from sklearn_mlsparse.datasets import make_chain_graph, make_random_graph


def samples(n=80, p=15):
    X, _ = make_random_graph(n, p, random_state=0)
    return X * np.linspace(0.5, 2, p) + 3


def edge_counts(path):
    return [(A.nnz - A.shape[0]) // 2 for A in path.precisions]


def violation(X, A, penalties):
    """The optimality conditions, as the measure that ``tol`` bounds."""
    S, A = np.cov(X.T, bias=True), A.toarray()
    G = S - np.linalg.inv(A)
    G = np.where(A != 0, G + penalties * np.sign(A), np.maximum(np.abs(G) - penalties, 0))
    scale = np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    return np.abs(G / scale).sum() / np.abs(A * scale).sum()


@pytest.mark.parametrize("solver", ["auto", "bcd"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_every_model_is_optimal(solver, diagonal):
    X = samples()
    path = graphical_lasso_path(X, alphas=8, solver=solver, penalize_diagonal=diagonal)
    weights = np.ones((15, 15)) - (not diagonal) * np.eye(15)
    for alpha, A in zip(path.alphas, path.precisions, strict=True):
        assert isinstance(A, sp.csr_array)
        assert np.linalg.eigvalsh(A.toarray())[0] > 0
        assert violation(X, A, alpha * weights) <= 1e-4
    assert edge_counts(path)[-1] > 50
    assert path.optimality.shape == path.n_iter.shape == (8,)
    assert (path.optimality <= 1e-4).all()


@pytest.mark.parametrize("form", [np.asarray, np.float32, sp.csr_array])
@pytest.mark.parametrize("p", [15, 1200])
def test_the_grid_starts_exactly_at_the_empty_model(form, p):
    X = form(make_chain_graph(30, p, random_state=0)[0] * np.linspace(1, 2, p))
    S = np.cov((X.toarray() if sp.issparse(X) else X).T, bias=True, dtype=np.float64)
    path = graphical_lasso_path(X, alphas=3, max_edges=300)
    assert_allclose(path.alphas[0], np.abs(np.triu(S, 1)).max(), rtol=1e-10)
    assert edge_counts(path)[0] == 0 < edge_counts(path)[1]
    if p == 15:
        assert_allclose(path.alphas[-1], path.alphas[0] / 100)
    else:
        assert 150 < (np.abs(np.triu(S, 1)) > path.alphas[-1]).sum() <= 301


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("kind", ["scaled", "free pair", "free chain", "free tree of all"])
def test_the_grid_starts_at_the_empty_model_given_the_weights(kind, diagonal):
    X, _ = make_chain_graph(200, 8, correlation=0.8, random_state=0)
    weights = np.triu(np.random.default_rng(0).uniform(0.5, 2, (8, 8)), 1)
    weights[5, 7] = np.inf
    n_free = {"scaled": 0, "free pair": 1, "free chain": 4, "free tree of all": 7}[kind]
    weights[np.arange(n_free), np.arange(n_free) + 1] = 0
    problem = {"penalty_weights": weights + weights.T + np.eye(8), "penalize_diagonal": diagonal}
    path = graphical_lasso_path(X, alphas=3, **problem)
    assert edge_counts(path)[0] == n_free
    for factor, beyond in ((1, False), (0.99, True)):
        fit = MultilevelGraphicalLasso(factor * path.alphas[0], tol=1e-8, **problem).fit(X)
        assert (len(fit.edges()["source"]) > n_free) == beyond


@pytest.mark.parametrize("weight", [0.01, 100])
def test_uniform_weights_only_rescale_the_grid(weight):
    X = samples(40, 60)
    plain = graphical_lasso_path(X, alphas=3, max_edges=200)
    weights = np.full((60, 60), weight)
    path = graphical_lasso_path(X, alphas=3, max_edges=200, penalty_weights=weights)
    assert_allclose(path.alphas[0] * weight, plain.alphas[0])
    assert_allclose(path.alphas[-1] * weight, plain.alphas[-1], rtol=0.3)


@pytest.mark.parametrize("S", [np.eye(1), np.diag([1.0, 2.0, 3.0])])
def test_no_penalty_gives_an_edge(S):
    path = graphical_lasso_path(S, alphas=3, covariance="precomputed")
    assert (np.diff(path.alphas) < 0).all()
    for A in path.precisions:
        assert_allclose(A.toarray(), np.linalg.inv(S))


def test_a_users_grid_is_sorted_and_may_hold_zero():
    X, alphas = samples(), np.array([0.1, 0, 0.5, 0.1])
    path = graphical_lasso_path(X, alphas=alphas)
    assert_array_equal(path.alphas, [0.5, 0.1, 0.1, 0])
    assert_array_equal(alphas, [0.1, 0, 0.5, 0.1])
    assert_allclose(path.precisions[-1].toarray(), np.linalg.inv(np.cov(X.T, bias=True)), atol=1e-9)


def test_stops_before_a_model_that_does_not_exist():
    X = samples(10, 15)
    with pytest.warns(UserWarning, match="stopped after 1 of 2 penalties: alpha=0 could not"):
        assert_array_equal(graphical_lasso_path(X, alphas=[0.5, 0]).alphas, [0.5])
    with pytest.raises(ValueError, match="larger alpha"):
        graphical_lasso_path(X, alphas=[0])


def test_stops_at_max_edges():
    alphas = np.geomspace(1, 0.01, 8)
    whole = edge_counts(graphical_lasso_path(samples(), alphas=alphas, max_edges=None))
    with pytest.warns(UserWarning, match=f"stopped after 4 of 8 .* max_edges={whole[3]}"):
        path = graphical_lasso_path(samples(), alphas=alphas, max_edges=whole[3])
    assert edge_counts(path) == whole[:4]
    assert len(path.alphas) == len(path.optimality) == len(path.n_iter) == 4


@pytest.mark.parametrize(("alphas", "n_fitted"), [([0.7, 0.6, 0.01], 2), ([0.7] * 200, None)])
def test_stops_at_max_memory(alphas, n_fitted):
    X, _ = make_chain_graph(50, 600, random_state=0)
    with pytest.warns(UserWarning, match="The path stopped .* max_memory"):
        path = graphical_lasso_path(X, alphas=alphas, max_memory=1e6)
    assert len(path.alphas) == n_fitted if n_fitted else 0 < len(path.alphas) < 200
    assert edge_counts(path)[-1] > 0


def test_one_warning_for_all_unconverged_fits():
    with pytest.warns(ConvergenceWarning, match="of the path's 6 fits") as caught:
        path = graphical_lasso_path(samples(20, 40), alphas=6, max_iter=1)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert path.optimality.max() > 1e-4


def test_progress(capsys):
    graphical_lasso_path(samples(), alphas=3, verbose=True)
    shown = "".join(capsys.readouterr())
    assert "Path" in shown
    assert shown.count(" edges") == 3


@pytest.mark.parametrize(
    "params",
    [{"alphas": bad} for bad in (0, 0.1, [], [-1], [np.nan], [[0.1]], "many", None)]
    + [{"max_edges": bad} for bad in (-1, 2.5, "all")],
)
def test_bad_parameters(params):
    with pytest.raises(ValueError, match=f"{next(iter(params))} must be"):
        graphical_lasso_path(samples(), **params)


def test_alpha_and_constant_columns_are_refused():
    with pytest.raises(TypeError, match="as alphas"):
        graphical_lasso_path(samples(), alpha=0.1)
    with pytest.raises(ValueError, match="zero variance in column 15"):
        graphical_lasso_path(np.column_stack([samples(), np.ones(80)]))


@pytest.mark.parametrize("params", [{"standardize": True}, {"missing": "em"}])
def test_a_path_gives_fitted_models_with_their_labels(params):
    X = pd.DataFrame(make_data(80, 6), columns=range(1, 7))
    if "missing" in params:
        X.iloc[:20, 2] = np.nan
    path = pickle.loads(pickle.dumps(graphical_lasso_path(X, alphas=4, **params, **TIGHT)))
    model = path.model(2)
    expected = clone(model).fit(X)
    assert model.alpha == path.alphas[2] and path.feature_names.tolist() == list(X)
    assert_same_precision(model, expected)
    assert model.score(X) == pytest.approx(expected.score(X))
    assert model.edges()["source"].tolist() == expected.edges()["source"].tolist()
    assert vars(model).keys() == vars(expected).keys()
