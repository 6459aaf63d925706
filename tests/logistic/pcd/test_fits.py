"""Whole fits in which ``solver="auto"`` takes products with the Hessian."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import STORAGES, assert_optimal, make_data, objective
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import logistic_path
from sklearn_mlsparse._runtime import threads
from sklearn_mlsparse.datasets import make_sparse_classification
from sklearn_mlsparse.logistic._newton.policy import NewtonPolicy
from sklearn_mlsparse.logistic._pcd import minimiser
from sklearn_mlsparse.logistic._pcd.hessian import ImplicitHessian
from sklearn_mlsparse.logistic._solve import choice
from sklearn_mlsparse.logistic._solve.levels import LevelPolicy
from sklearn_mlsparse.logistic._solve.runs import RunSolver


@pytest.fixture
def products(monkeypatch):
    """A list that grows by the number of variables in each product."""
    sizes, multiply = [], ImplicitHessian.multiply

    def counted(hessian, direction):
        sizes.append(len(direction))
        return multiply(hessian, direction)

    monkeypatch.setattr(ImplicitHessian, "multiply", counted)
    return sizes


@pytest.fixture
def only_products(monkeypatch):
    """Take products even where the problem is so small that a matrix would cost less."""
    monkeypatch.setattr(choice, "suits_products", lambda _: True)
    monkeypatch.setattr(NewtonPolicy, "gram_plan", lambda *_: None)
    monkeypatch.setattr(LevelPolicy, "_is_tiny", lambda *_: False)


def gaussian_classes(sizes, n_features=20):
    rng, y = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    shape = len(sizes), n_features
    means = rng.normal(0, 1.5, shape) * (rng.random(shape) < 0.2)
    X = means[y] + rng.normal(0.5, 1, (len(y), n_features))
    return X * (rng.random(X.shape) < 0.7), y


def one_hot(n_samples, n_fields=6, n_levels=2000):
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, n_levels + 1)
    levels = rng.choice(n_levels, (n_samples, n_fields), p=chances / chances.sum())
    indices = (levels + n_levels * np.arange(n_fields)).ravel()
    X = sp.csr_array((np.ones(len(indices)), indices, np.arange(n_samples + 1) * n_fields))
    return X, X @ rng.normal(0, 0.5, X.shape[1]) + rng.logistic(size=n_samples) > 1


@pytest.mark.parametrize("storage", ["C", "csr"])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"fit_intercept": False},
        {"l1_ratio": 0.5},
        {"l1_ratio": 0.0},
        {"penalty_weights": np.resize([1, 2, np.inf, 0.5], 20)},
        {"acceleration": None},
    ],
    ids=lambda params: "-".join(params),
)
@pytest.mark.usefixtures("only_products")
def test_many_uneven_classes(storage, params, products):
    X, y = gaussian_classes([300, 200] + [20] * 8 + [2] * 10 + [1] * 5)
    weights = np.where(y > 1, 1, np.random.default_rng(0).choice([0, 0.5, 3], len(y)))
    model = Model(C=0.5, tol=1e-8, **params).fit(STORAGES[storage](X), y, weights)
    assert products
    assert_optimal(model, X, y, weights, atol=1e-5)


@pytest.mark.usefixtures("only_products")
@pytest.mark.parametrize("storage", ["F", "csc64"])
@pytest.mark.parametrize("n_classes", [2, 6])
@pytest.mark.parametrize("blocks", [False, True])
def test_bounds_offsets_and_free_features_agree_with_newglmnet(
    storage, n_classes, blocks, products, monkeypatch
):
    X, y = make_data(300, 10, n_classes, density=0.8)
    X = STORAGES[storage](X * np.geomspace(0.1, 100, 10))
    offset = np.random.default_rng(0).normal(size=(300, n_classes) if n_classes > 2 else 300)
    params = {
        "standardize": True,
        "bounds": (np.resize([0, -0.3, -np.inf], 10), np.resize([np.inf, 0.2], 10)),
        "penalty_weights": np.resize([1, 1, 1, 0, 2], 10),
        "l1_ratio": 0.9,
        "tol": 1e-10,
    }
    monkeypatch.setattr(minimiser, "block_cost", lambda _: 0 if blocks else np.inf)
    model = Model(**params).fit(X, y, offset=offset)
    assert products
    monkeypatch.undo()
    expected = Model(solver="newglmnet", **params).fit(X, y, offset=offset)
    assert np.isin(expected.coef_, [-0.3, 0.2]).any()
    found, wanted = (fit.predict_proba(X, offset=offset) for fit in (model, expected))
    assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.usefixtures("only_products")
def test_a_path_of_many_classes(products, monkeypatch):
    monkeypatch.setattr(RunSolver, "suits", lambda *_: False)
    X, y = gaussian_classes([20] * 25)
    path = logistic_path(X, y, Cs=[0.1, 0.2, 0.5, 1], tol=1e-8)
    assert products
    for C, coef, intercept in zip(path.Cs, path.coefs, path.intercepts, strict=True):
        model = Model(C=C)
        model.classes_, model.coef_, model.intercept_ = np.arange(25), coef.toarray(), intercept
        assert_optimal(model, X, y, atol=1e-5)


def test_the_error_bound_holds_without_a_matrix(products):
    X, y = gaussian_classes([15] * 40)
    rough, exact = (Model(tol=tol).fit(X, y) for tol in (1e-2, 1e-10))
    assert products
    error = objective(rough, X, y) - objective(exact, X, y)
    assert 0 <= error <= rough.error_bound_ <= 1e-2 * objective(rough, X, y)


@pytest.mark.usefixtures("only_products")
@pytest.mark.parametrize("params", [{}, {"fit_intercept": False}, {"bounds": (0, 3)}], ids=str)
def test_products_prove_the_tolerance_on_text(params):
    X, y = make_sparse_classification(4000, 3000, n_informative=300, random_state=0)
    X, params = X.sign(), {"C": 0.3, "random_state": 0, **params}
    model = Model(**params).fit(X, y)
    optimum = objective(Model(tol=1e-10, **params).fit(X, y), X, y)
    assert objective(model, X, y) - optimum <= model.error_bound_ <= 1e-4 * optimum


@pytest.mark.usefixtures("only_products")
@pytest.mark.parametrize("storage", ["C", "F", "csr"])
def test_rows_of_very_unlike_sizes(storage):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 100))
    y = (X @ rng.normal(0, 0.2, (100, 5)) + rng.gumbel(size=(3000, 5))).argmax(axis=1)
    X *= rng.lognormal(0, 1.5, (3000, 1))
    model = Model(tol=1e-8, random_state=0).fit(STORAGES[storage](X), y)
    assert_optimal(model, X, y, atol=1e-3)


@pytest.mark.usefixtures("only_products")
def test_correlated_pixels_that_most_classes_use():
    X, y = load_digits(return_X_y=True)
    y = np.where(np.arange(len(y)) % 4, y, np.roll(y, 1) * 7 % 10)  # Errors fill the model.
    assert_optimal(Model(tol=1e-6, random_state=0).fit(X, y), X, y, atol=1e-2)


def test_memory_grows_no_faster_than_the_classes():
    memory = []
    for n_classes in 20, 200:
        X, y = gaussian_classes([2000 // n_classes] * n_classes)
        tracemalloc.start()
        model = Model().fit(X, y)
        memory.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_optimal(model, X, y, atol=1e-2)
    assert memory[1] < 10 * memory[0]


@pytest.mark.parametrize(("ones", "fit_intercept"), [(True, False), (False, True)])
def test_tall_sparse_data_gives_the_same_bits_on_busy_cores(
    ones, fit_intercept, products, monkeypatch
):
    monkeypatch.setattr(threads, "max_threads", lambda: 2)
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    monkeypatch.setattr(threads, "_LONG_WORK", np.inf)
    X, y = one_hot(140_000)
    if not ones:
        X.data = np.random.default_rng(0).uniform(0.5, 2, X.nnz)
    models = []
    for crowded in False, True:
        monkeypatch.setattr(threads._crowding, "crowded", crowded)
        monkeypatch.setattr(threads._crowding, "known_until", np.inf)
        models.append(Model(fit_intercept=fit_intercept, tol=1e-7, random_state=0).fit(X, y))
    assert products
    assert_optimal(models[0], X, y, atol=1e-2)
    assert_array_equal(models[0].coef_, models[1].coef_)
