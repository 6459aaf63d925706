import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from covariance_reference import allocates_under, assert_same_precision, inverse, make_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse.covariance import _model
from sklearn_mlsparse.datasets import make_chain_graph

LAZY = {"precision_", "covariance_", "partial_correlation_"}
X = make_data()


@pytest.fixture
def model():
    return Model(0.3).fit(X)


def test_dense_attributes_are_made_once_and_renewed_by_a_fit(model):
    for data in (X, make_data(seed=1)):
        model.fit(data)
        assert type(model.precision_) is type(model.covariance_) is np.ndarray
        assert model.precision_ is model.precision_ is model.get_precision()
        assert model.covariance_ is model.covariance_
        assert_array_equal(model.precision_, model.sparse_precision_.toarray())
        assert_array_equal(model.covariance_, model.covariance_.T)
        assert_same_precision(model.covariance_, inverse(model.precision_), atol=1e-12)


def test_nothing_else_reads_the_dense_attributes(monkeypatch):
    def forbidden(self):
        pytest.fail("A dense attribute was read.")

    monkeypatch.setattr(Model, "precision_", property(forbidden))
    monkeypatch.setattr(Model, "covariance_", property(forbidden))
    model = Model(0.3, warm_start=True).fit(X).fit(X)
    assert np.isfinite(model.score(X)) and model.mahalanobis(X).all()
    assert model.edges() and model.partial_correlation_.nnz
    assert repr(model) == "MultilevelGraphicalLasso(alpha=0.3, warm_start=True)"
    assert {"fit", "sparse_precision_", *LAZY} <= set(dir(model))
    assert not set(LAZY) & set(dir(Model()))
    assert "MultilevelGraphicalLasso" in estimator_html_repr(model)
    assert "text/html" in model._repr_mimebundle_()
    assert pickle.loads(pickle.dumps(model)).n_iter_ == model.n_iter_


def test_an_unfitted_model_has_no_results():
    assert not any(hasattr(Model(), name) for name in LAZY)
    for call in (Model.edges, Model.get_precision):
        with pytest.raises(NotFittedError):
            call(Model())
    for call in (Model.score, Model.mahalanobis, Model.error_norm):
        with pytest.raises(NotFittedError):
            call(Model(), X)


@pytest.mark.parametrize("name", ["precision_", "covariance_"])
def test_a_dense_attribute_that_cannot_fit_points_to_the_sparse_one(model, monkeypatch, name):
    monkeypatch.setattr(_model, "available_memory", lambda: 5000)
    with pytest.raises(MemoryError, match=f"{name} is a dense 30 x 30.*sparse_precision_"):
        getattr(model, name)


def test_a_pickle_has_no_dense_matrix_and_no_private_class(model):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("sklearn"):
                classes.append(f"{module}.{name}")
            return super().find_class(module, name)

    stored, classes = pickle.dumps(model), []
    assert model.precision_.any() and model.covariance_.any()
    assert pickle.dumps(model) == stored
    assert_array_equal(Recorder(io.BytesIO(stored)).load().covariance_, model.covariance_)
    assert [name.split(".")[-1] for name in classes] == ["MultilevelGraphicalLasso"]


def test_partial_correlations(model):
    A, partial = model.precision_, model.partial_correlation_
    expected = 2 * np.eye(30) - A / np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    assert type(partial) is sp.csr_array and partial.nnz == model.sparse_precision_.nnz
    assert_allclose(partial.toarray(), expected)
    assert not (partial != partial.T).nnz


def test_edges_are_named_and_strongest_first(model):
    names = np.array([f"gene {j}" for j in range(30)])
    numbered = model.edges()
    named = pd.DataFrame(Model(0.3).fit(pd.DataFrame(X, columns=names)).edges())
    assert list(named) == ["source", "target", "partial_correlation"]
    assert 30 + 2 * len(named) == model.sparse_precision_.nnz
    source, target, strength = numbered.values()
    assert (source < target).all() and (np.diff(np.abs(strength)) <= 0).all()
    assert_array_equal(strength, model.partial_correlation_.toarray()[source, target])
    assert_array_equal(named[["source", "target"]].T, [names[source], names[target]])


@pytest.mark.parametrize("storage", [np.array, np.float32, sp.csr_array, sp.csc_matrix, list])
@pytest.mark.parametrize("n_samples", [1, 7])
def test_score_is_the_gaussian_log_density(model, storage, n_samples):
    new = make_data(seed=1)[:n_samples]
    density = multivariate_normal(X.mean(axis=0), inverse(model.precision_))
    assert model.score(storage(new)) == pytest.approx(np.mean(density.logpdf(new)))
    expected = 2 * (density.logpdf(X.mean(axis=0)) - density.logpdf(new))
    assert_allclose(model.mahalanobis(storage(new)), expected)


def test_new_data_is_checked(model):
    for call in (model.score, model.mahalanobis):
        with pytest.raises(ValueError, match="29 features"):
            call(X[:, 1:])
        with pytest.raises(ValueError, match=r"NaN.* column 4"):
            call(np.where(np.arange(30) == 4, np.nan, X))


def test_a_large_sparse_problem_makes_no_square_array():
    size = 6000
    X = make_chain_graph(150, size, correlation=0.8, random_state=0)[0]
    with allocates_under(3 * size * size):  # Less than float32 would take.
        model = Model(0.6, tol=5e-3).fit(X)
        score, distances = model.score(X), model.mahalanobis(X)
    A = model.sparse_precision_
    assert sp.csgraph.connected_components(A)[0] < 5
    assert_allclose(distances, ((X @ A) * X).sum(axis=1))
    logdet = np.log(np.abs(sp.linalg.splu(A.tocsc()).U.diagonal())).sum()
    assert score == pytest.approx((logdet - distances.mean() - size * np.log(2 * np.pi)) / 2)


@pytest.mark.parametrize(
    ("size", "params"),
    [
        (20, {"solver": "bcd"}),
        (1100, {"standardize": True, "penalize_diagonal": True}),
        (1100, {"missing": "em", "standardize": True}),
    ],
)
def test_nodes_against_the_dense_matrices(size, params):
    X = make_data(60, size)
    if "missing" in params:
        X[:15, ::20] = np.nan
    model = Model(0.55, **params).fit(pd.DataFrame(X, columns=1 + np.arange(size)))
    nodes, A = model.nodes(), model.precision_
    weights = np.eye(size) - A / np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    np.fill_diagonal(weights, 0)
    assert model.solver_ == params.get("solver", "dense") and nodes["degree"].sum() > size / 3
    assert nodes["feature"].tolist() == list(range(1, size + 1))
    assert nodes["degree"].tolist() == np.count_nonzero(weights, axis=0).tolist()
    assert_allclose(nodes["strength"], np.abs(weights).sum(axis=0))
    assert_allclose(nodes["expected_influence"], weights.sum(axis=0), atol=1e-15)
    explained = 1 - 1 / (A.diagonal() * model.covariance_.diagonal())
    assert_allclose(nodes["predictability"], explained, atol=1e-3 if size > 1000 else 1e-12)
