from functools import partial

import numpy as np
from covariance_reference import (
    ACCELERATIONS,
    DENSE,
    assert_same_precision,
    assert_valid,
    covariance,
    duality_gap,
    make_data,
    objective,
    residual,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_mlsparse import MultilevelGraphicalLasso as Model

seeded = settings(max_examples=30, derandomize=True, database=None, deadline=None)
seeds = st.integers(0, 2**32 - 1)
block_methods = st.fixed_dictionaries(
    {
        "solver": st.just("bcd"),
        "acceleration": st.sampled_from(ACCELERATIONS),
        "block_size": st.integers(3, 16),
    }
)
methods = st.just(DENSE) | block_methods


@st.composite
def problems(draw):
    """Data, and parameters that leave it at least one edge."""
    size, seed = draw(st.integers(2, 14)), draw(seeds)
    X = make_data(draw(st.integers(5, 40)), size, seed)
    weights = np.triu(np.random.default_rng(seed).choice([0.5, 1, 2, np.inf], (size, size)), 1)
    weights = weights + weights.T + np.eye(size) if draw(st.booleans()) else np.ones((size, size))
    weights[0, 1] = weights[1, 0] = 1
    centred = draw(st.booleans())
    largest = np.abs(np.triu(covariance(X, centred), 1) / weights).max()
    return X, {
        "alpha": largest * draw(st.floats(0.1, 0.9)),
        "penalty_weights": weights,
        "assume_centered": centred,
        "penalize_diagonal": draw(st.booleans()),
        "tol": 1e-8,
        "max_iter": 2000,
    }


assert_close = partial(assert_same_precision, atol=2e-5)


@seeded
@given(problems(), methods)
def test_the_optimality_conditions_hold(problem, method):
    X, params = problem
    model = Model(**params, **method).fit(X)
    assert_valid(model)
    assert residual(model, X) <= 1.05e-8 and duality_gap(model, X) < 1e-7


@seeded
@given(problems(), methods, seeds)
def test_permuting_variables_permutes_the_answer(problem, method, seed):
    X, params = problem
    order = np.random.default_rng(seed).permutation(X.shape[1])
    expected = Model(**params).fit(X).precision_[np.ix_(order, order)]
    params["penalty_weights"] = params["penalty_weights"][np.ix_(order, order)]
    assert_close(Model(**params, **method).fit(X[:, order]).precision_, expected)


@seeded
@given(problems(), methods, seeds)
def test_changing_each_unit_rescales_the_answer(problem, method, seed):
    X, params = problem
    rng = np.random.default_rng(seed)
    units = rng.choice([-1, 1], X.shape[1]) * 10 ** rng.uniform(-6, 6, X.shape[1])
    expected = Model(**params).fit(X).precision_ / np.outer(units, units)
    params["penalty_weights"] = params["penalty_weights"] * np.abs(np.outer(units, units))
    assert_close(Model(**params, **method).fit(X * units).precision_, expected)


@seeded
@given(problems(), block_methods, seeds)
def test_methods_and_seeds_agree(problem, method, seed):
    X, params = problem
    model = Model(**params, **method, random_state=seed).fit(X)
    assert_close(model.precision_, Model(**params, **DENSE).fit(X).precision_)


@seeded
@given(problems(), block_methods)
def test_block_descent_never_raises_the_objective(problem, method):
    X, params = problem
    history = Model(**params, **method).fit(X).history_
    own = history["level"] == 0 if method["acceleration"] == "continuation" else slice(None)
    assert (np.diff(history["objective"][own]) < 1e-5).all()


def test_the_recorded_objectives_of_block_descent_settle_on_the_true_one():
    X = make_data(5, 7, 0)
    model = Model(0.15, solver="bcd", block_size=3, tol=1e-8, max_iter=2000).fit(X)
    assert model.sparse_precision_.nnz > 7
    np.testing.assert_allclose(model.history_["objective"][-3:], objective(model, X), atol=1e-9)
