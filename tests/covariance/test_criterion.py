from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_reference import WEIGHTS_ARE_NOT_REPEATS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelGraphicalLasso, MultilevelGraphicalLassoIC
from sklearn_mlsparse.datasets import make_chain_graph, make_hub_graph, make_random_graph

# The criterion of the penalised models, and of the plain path's refits, in the data's units.
Shrunk = partial(MultilevelGraphicalLassoIC, refit=False, standardize=False)
Refitted = partial(MultilevelGraphicalLassoIC, adaptive=False, standardize=False)


def samples(n=300, p=12):
    return make_chain_graph(n, p, correlation=0.5, random_state=0)[0] * np.linspace(1, 2, p) + 1


@pytest.mark.filterwarnings("ignore:The best alpha")  # Some checks' features are collinear.
@pytest.mark.filterwarnings("ignore:X has an exact linear", "ignore:Neighbouring rows")
@pytest.mark.filterwarnings("ignore:The search stopped")
@parametrize_with_checks(
    [MultilevelGraphicalLassoIC(alphas=5, refit=refit) for refit in (False, True)],
    expected_failed_checks=lambda _: WEIGHTS_ARE_NOT_REPEATS,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("params", "cost"),
    [
        ({"criterion": "aic"}, 2),
        ({"criterion": "bic"}, np.log(300)),
        ({}, np.log(300) + 2 * np.log(12)),
        ({"gamma": 0.25}, np.log(300) + np.log(12)),
    ],
)
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_criterion(params, cost, diagonal):
    X, common = samples(), {"tol": 1e-8, "penalize_diagonal": diagonal}
    model = Shrunk(alphas=8, **common, **params).fit(X)
    expected = []
    for alpha in model.alphas_:
        A = MultilevelGraphicalLasso(alpha, **common).fit(X).precision_
        misfit = np.sum(np.cov(X.T, bias=True) * A) - np.linalg.slogdet(A)[1]
        expected.append(300 * misfit + cost * np.count_nonzero(np.triu(A, 1)))
    assert_allclose(model.criterion_, expected, rtol=1e-6)
    assert model.alpha_ == model.alphas_[np.argmin(expected)] < model.alphas_[0]


@pytest.mark.parametrize("seed", range(3))
def test_ebic_recovers_a_chain(seed):
    truth = np.eye(100) - 0.25 * (np.eye(100, k=1) + np.eye(100, k=-1))
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((1000, 100)) @ np.linalg.cholesky(np.linalg.inv(truth)).T
    edges = Shrunk().fit(X).edges()
    correct = np.abs(edges["source"] - edges["target"]) == 1
    assert correct.sum() / 99 > 0.95
    assert correct.mean() > 0.65


def test_the_refit_is_a_plain_fit():
    model = Shrunk().fit(samples())
    assert model.sparse_precision_.nnz > 12
    assert_array_equal(
        model.precision_, MultilevelGraphicalLasso(model.alpha_).fit(samples()).precision_
    )


def test_fewer_samples_than_features():
    X, _ = make_random_graph(20, 40, random_state=0)
    model = Shrunk().fit(X)
    assert model.criterion_.shape == model.alphas_.shape
    assert np.isfinite(model.criterion_).all()
    assert np.linalg.eigvalsh(model.precision_)[0] > 0


def test_a_criterion_without_a_minimum_is_not_chased():
    X, _ = make_random_graph(20, 40, random_state=0)
    with pytest.warns(UserWarning, match="smallest of the grid"):
        model = Shrunk(criterion="aic").fit(X)
    assert len(model.alphas_) == 20


def test_a_precomputed_covariance():
    X = samples()
    model = Shrunk(covariance="precomputed", n_samples=300)
    expected = Shrunk().fit(X)
    assert_allclose(model.fit(np.cov(X.T, bias=True)).criterion_, expected.criterion_)
    assert_allclose(model.precision_, expected.precision_, atol=1e-9)


def test_an_automatic_grid_is_extended_for_refits_and_is_qgraphs_without():
    X, _ = make_chain_graph(5000, 5, correlation=0.99, random_state=0)
    with pytest.warns(UserWarning, match="smallest of the grid"):
        assert_allclose(Shrunk().fit(X).alphas_, 0.99 * np.geomspace(1, 0.01, 20), rtol=0.01)
    X = np.column_stack([30 * X[:, :2], make_chain_graph(5000, 5, random_state=1)[0]])
    model = Refitted().fit(X)
    assert model.alpha_ < 0.01 * model.alphas_[0] and len(model.edges()["source"]) == 5
    assert (np.diff(model.alphas_) < 0).all()


def test_extension_ends_at_max_edges():
    X, _ = make_chain_graph(500, 60, correlation=0.9, random_state=0)
    with pytest.warns(UserWarning, match="smaller one may be better.*max_edges=400"):
        model = Shrunk(alphas=5, criterion="aic", max_edges=400).fit(X)
    assert len(model.alphas_) > 5
    assert 200 < len(model.edges()["source"]) <= 400


@pytest.mark.parametrize(("alphas", "end"), [([1, 0.7], "smallest"), ([0.03, 0.001], "largest")])
def test_a_users_grid_warns_at_its_ends(alphas, end):
    with pytest.warns(UserWarning, match=f"is the {end} of the grid") as caught:
        Shrunk(alphas=alphas).fit(samples())
    assert len(caught) == 1


@pytest.mark.parametrize("alphas", [20, [5.0, 0.05]])
def test_an_empty_model_can_be_best_without_a_warning(alphas):
    X = np.random.default_rng(0).standard_normal((60, 20))
    assert Shrunk(alphas=alphas).fit(X).sparse_precision_.nnz == 20


def test_too_few_iterations_give_one_warning():
    with pytest.warns(ConvergenceWarning) as caught:
        model = Shrunk(max_iter=1).fit(samples(100, 40))
    assert len(caught) == 1
    assert np.isfinite(model.criterion_).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"criterion": "hqc"}, "criterion must be"),
        ({"gamma": -1}, "gamma must be"),
        ({"covariance": "precomputed"}, "needs n_samples"),
        ({"covariance": "precomputed", "n_samples": 1}, "n_samples must be"),
        ({"covariance": "precomputed", "n_samples": "bartlett"}, "needs n_samples"),
        ({"n_samples": "kish"}, "n_samples must be None, a number or 'bartlett'"),
        ({"adaptive": "yes"}, "adaptive must be"),
    ],
)
def test_bad_parameters_leave_no_model(params, message):
    model = Shrunk(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(np.eye(3) if "covariance" in params else samples())
    assert not [name for name in vars(model) if name.endswith("_")]


def edge_set(precision):
    return set(zip(*sp.triu(precision, 1).nonzero(), strict=True))


@pytest.mark.parametrize("make", [make_chain_graph, make_hub_graph, make_random_graph])
def test_a_refit_finds_the_true_edges_and_few_others(make):
    X, truth = make(1000, 100, random_state=0)
    model = Refitted().fit(X)
    found, true = edge_set(model.sparse_precision_), edge_set(truth)
    assert len(found & true) >= 0.98 * max(len(found), len(true))
    assert model.alphas_[-1] > 0.02 * model.alphas_[0]


@pytest.mark.parametrize(
    "params", [{}, {"solver": "bcd", "penalize_diagonal": True}, {"standardize": True}], ids=str
)
def test_a_refit_is_the_maximum_likelihood_estimate_on_the_paths_graph(params):
    X, params = samples(), {"tol": 1e-8, **params}
    model = Refitted(**params).fit(X)
    S, A = np.cov(X.T, bias=True), model.precision_
    assert_allclose(model.covariance_[A != 0], S[A != 0], atol=1e-6)
    graph = edge_set(MultilevelGraphicalLasso(model.alpha_, **params).fit(X).sparse_precision_)
    assert edge_set(model.sparse_precision_) == graph and len(graph) >= 10
    cost = (np.log(300) + 2 * np.log(12)) * len(graph)
    expected = 300 * (np.sum(S * A) - np.linalg.slogdet(A)[1]) + cost
    assert model.criterion_.min() == pytest.approx(expected)
    assert model.score(X) == pytest.approx(
        multivariate_normal(X.mean(0), model.covariance_).logpdf(X).mean()
    )


def test_a_refit_stops_where_the_maximum_ceases_to_exist():
    X = samples(8, 12)
    model = Refitted(alphas=[3, 0.001])
    with pytest.warns(UserWarning, match="has no maximum likelihood estimate"):
        assert_array_equal(model.fit(X).alphas_, [3])
    with pytest.raises(ValueError, match=r"no maximum likelihood estimate.*larger alpha"):
        model.set_params(alphas=[0.001]).fit(X)
    with pytest.raises(ValueError, match=r"zero variance in column 0.*Drop constant"):
        model.set_params(penalize_diagonal=True).fit(X * (np.arange(12) > 0))


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("n_samples", [60, 300, 3000])
@pytest.mark.filterwarnings("ignore:The best alpha")
def test_stopping_at_the_turn_keeps_the_minimum(n_samples, refit):
    """A strong pair gives an early minimum, after which a weaker chain enters, shrunk."""
    X, _ = make_chain_graph(n_samples, 50, correlation=0.45, random_state=0)
    X[:, 0] += 3 * X[:, 1]
    model = MultilevelGraphicalLassoIC(refit=refit, adaptive=False).fit(X)
    least, grid = model.criterion_.min(), model.alphas_[0] * np.geomspace(1, 0.01, 20)
    assert model.alphas_[-1] > grid[-1] or n_samples == 3000
    each = [model.set_params(alphas=[alpha]).fit(X).criterion_[0] for alpha in grid]
    assert least <= min(each) + 1e-4 * n_samples * 50


def test_refits_of_smooth_data_are_maximum_likelihood_estimates():
    """Sweeps alone would not converge here."""
    sharp, blurred = np.random.default_rng(0).standard_normal((2, 300, 40))
    X = gaussian_filter1d(blurred, 5, axis=1) + 0.002 * sharp
    model = MultilevelGraphicalLassoIC().fit(X)
    S, A = np.cov(X.T, bias=True), model.precision_
    assert len(model.edges()["source"]) > 60
    assert_allclose(np.linalg.inv(A)[A != 0], S[A != 0], atol=1e-4 * S.max())
