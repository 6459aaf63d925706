import re

import numpy as np
import pytest
from covariance_reference import allocates_under, assert_optimal, make_counts, make_data

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse.datasets import make_chain_graph, make_hub_graph


def suggested_alpha(model, X):
    with pytest.raises(MemoryError, match=r"needs about .*B, and max_memory allows") as caught:
        model.fit(X)
    assert not hasattr(model, "n_features_in_")
    return float(re.search(r"Use alpha=(\S+) or more", str(caught.value))[1])


@pytest.mark.parametrize("solver", ["auto", "bcd"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: make_data(50, 300),
        lambda: make_counts(200, 300),
        lambda: make_chain_graph(30, 300, random_state=0)[0],
    ],
    ids=["unscaled", "sparse", "few samples"],
)
def test_a_refusal_suggests_an_alpha_that_fits(solver, make):
    X, model = make(), Model(1e-3, solver=solver, max_memory=4e5, tol=5e-3)
    assert_optimal(model.set_params(alpha=suggested_alpha(model, X)).fit(X), X)
    assert model.sparse_precision_.nnz > 3 * 300


@pytest.mark.parametrize("unit", [1, 0.7, 3])
def test_the_suggested_alpha_clears_a_tie_among_many_pairs(unit):
    X = np.repeat(make_data(n_features=3), 400, axis=1)
    X, model = unit * X / X.std(axis=0), Model(1e-3, max_memory=2e6)
    assert model.set_params(alpha=suggested_alpha(model, X)).fit(X).alpha < 1.02 * unit**2


def test_the_suggestion_to_the_dense_solver_includes_leaving_it():
    with pytest.raises(MemoryError, match=r"Use alpha=\S+ or more with solver='auto'"):
        Model(1e-3, solver="dense", max_memory=4e5).fit(make_data(50, 300))


def test_a_tiny_alpha_on_many_variables_is_refused_before_the_screen():
    X = np.random.default_rng(0).standard_normal((20, 200_000), dtype=np.float32)
    with allocates_under(200e6):
        assert 0.5 < suggested_alpha(Model(1e-3, max_memory=2e9), X) < 2


def test_the_dense_solver_refuses_what_auto_gives_to_the_other():
    X = make_chain_graph(200, 1000, correlation=0.8, random_state=0)[0]
    with pytest.raises(MemoryError, match=r"1000 variables.*solver='auto'"):
        Model(0.6, solver="dense", max_memory=7e6).fit(X)
    with allocates_under(7e6):
        model = Model(0.6, max_memory=7e6).fit(X)
    assert_optimal(model, X)


def test_a_hub_costs_no_quadratic_memory():
    X = make_hub_graph(200, 4000, correlation=0.6, random_state=0)[0]
    with allocates_under(4 * 4000**2):
        model = Model(0.53, solver="bcd", tol=5e-3).fit(X)
    assert np.diff(model.sparse_precision_.indptr)[0] > 3000


def test_a_budget_too_small_for_any_alpha():
    with pytest.raises(MemoryError, match="at any alpha"):
        Model(max_memory=1000).fit(make_data())
