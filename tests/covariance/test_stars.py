import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from covariance_reference import WEIGHTS_ARE_NOT_REPEATS, assert_same_bits, make_data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse import MultilevelGraphicalLassoStARS as StARS
from sklearn_mlsparse.covariance import _stars
from sklearn_mlsparse.datasets import make_chain_graph


@pytest.mark.filterwarnings("ignore:The instability is")  # The checks have very few features.
@parametrize_with_checks(
    [StARS(alphas=3, n_subsamples=3)], expected_failed_checks=lambda _: WEIGHTS_ARE_NOT_REPEATS
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture
def drawn(monkeypatch):
    """The rows of the subsamples that a search draws."""
    rows, draw = [], _stars.draw_subsamples

    def spy(*arguments):
        subsamples = draw(*arguments)
        rows[:] = [subsample.train for subsample in subsamples]
        return subsamples

    monkeypatch.setattr(_stars, "draw_subsamples", spy)
    return rows


@pytest.mark.parametrize(("storage", "solver"), [(np.array, "auto"), (sp.csr_array, "bcd")])
def test_the_instability_is_that_of_separate_fits(drawn, storage, solver):
    X, params = make_data(200, 20), {"standardize": True, "tol": 1e-7}
    model = StARS(n_subsamples=5, solver=solver, **params).fit(storage(X))
    frequencies = []
    for alpha in model.alphas_:
        fits = [MultilevelGraphicalLasso(alpha, **params).fit(X[rows]) for rows in drawn]
        frequencies.append(np.mean([fit.precision_ != 0 for fit in fits], axis=0) - np.eye(20))
    assert_allclose(model.instability_, [(4 * f * (1 - f)).sum() / 380 for f in frequencies])
    chosen = list(model.alphas_).index(model.alpha_)
    assert model.instability_[chosen] < 0.1 <= model.instability_[chosen + 1 :].min()
    assert len(model.alphas_) < 20
    assert type(model.edge_frequency_) is sp.csr_array and model.edge_frequency_.data.all()
    assert_allclose(model.edge_frequency_.toarray(), frequencies[chosen])
    plain = MultilevelGraphicalLasso(model.alpha_, solver=solver, **params)
    assert_same_bits(model, plain.fit(storage(X)))


@pytest.mark.parametrize(
    ("n_samples", "size", "expected"),
    [(144, "auto", 115), (400, "auto", 200), (100, 30, 30), (100, 0.5, 50)],
)
def test_subsample_sizes(drawn, n_samples, size, expected):
    StARS(n_subsamples=4, subsample_size=size).fit(make_data(n_samples, 20))
    assert [len(set(rows)) for rows in drawn] == [len(rows) for rows in drawn] == [expected] * 4


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    X = make_data(100, 200)
    model = StARS(n_subsamples=4, threshold=0.03, standardize=True, random_state=1)
    expected = model.fit(X).instability_, model.edge_frequency_.toarray()
    for backend, n_jobs in (("sequential", 1), ("threading", 3)):
        with joblib.parallel_config(backend=backend):
            model.set_params(n_jobs=n_jobs).fit(X)
        assert_array_equal(model.instability_, expected[0])
        assert_array_equal(model.edge_frequency_.toarray(), expected[1])
    assert not np.array_equal(model.set_params(random_state=2).fit(X).instability_, expected[0])


@pytest.mark.parametrize("standardize", [False, True])
def test_a_column_that_is_constant_in_a_subsample_is_unconnected_there(drawn, standardize):
    X = make_data(100, 20)
    X[:, :2] = 0
    X[0, :2] = 100
    model = StARS(
        subsample_size=0.5, standardize=standardize, alphas=[0.7, 0.01], threshold=0.25
    ).fit(X)
    assert 0 < model.edge_frequency_[0, 1] == np.mean([0 in rows for rows in drawn]) < 1


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"alphas": [0.6, 0.5]}, "Add smaller values"),
        ({"alphas": [0.05, 0.04]}, "Add larger values"),
    ],
)
def test_a_threshold_that_is_not_crossed_gives_one_warning(params, message):
    X, _ = make_chain_graph(400, 100, random_state=0)
    with pytest.warns(UserWarning, match=message) as caught:
        model = StARS(n_subsamples=3, **params).fit(X)
    assert [warning.filename for warning in caught] == [__file__]
    assert model.alpha_ == model.alphas_[-1] and model.edge_frequency_.nnz


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"subsample_size": 61}, "asks for 61.*larger than the data"),
        ({"subsample_size": 1}, "at least 2"),
        ({"subsample_size": 1.5}, "subsample_size must be"),
        ({"subsample_size": "half"}, "subsample_size must be"),
        ({"threshold": 0}, "threshold must be"),
        ({"n_subsamples": 1}, "n_subsamples must be"),
    ],
)
def test_bad_parameters_leave_no_model(params, message):
    model = StARS(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(make_data())
    assert vars(model) == model.get_params()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"max_edges": 100}, "cannot reach"),
        ({"max_edges": 130}, "is only"),
        ({"max_edges": 130, "alphas": [0.5, 0.1]}, "is only"),
    ],
)
def test_a_threshold_beyond_max_edges_is_refused(params, message):
    X, _ = make_chain_graph(400, 100, random_state=0)
    model = StARS(n_subsamples=3, **params)
    with pytest.raises(ValueError, match=f"{message}.*max_edges=1.*MultilevelGraphicalLassoIC"):
        model.fit(X)
    assert vars(model) == model.get_params()


@pytest.mark.parametrize(("size", "seed"), [(8, 0), (8, 1), (5, 2), (6, 3)])
def test_the_hump_where_true_edges_enter_is_passed(size, seed):
    X, _ = make_chain_graph(1000, size, random_state=seed)
    model = StARS().fit(X * 10.0 ** np.arange(size))
    assert model.precision_.diagonal(1).all() and len(model.edges()["source"]) < 2 * size
    assert model.instability_[model.alphas_ > model.alpha_].max() > 0.1


def test_a_first_step_that_jumps_the_threshold_is_refined():
    rng = np.random.default_rng(0)
    X = np.linspace(1.5, 3, 40) * rng.standard_normal((200, 1)) + rng.standard_normal((200, 40))
    model = StARS().fit(X)
    assert model.instability_[-1] > 0.1 and model.alphas_[0] > model.alpha_ > 0.8 * model.alphas_[0]
    assert len(model.edges()["source"]) > 10


def test_the_scale_of_the_weights_does_not_matter():
    X, weights = make_data(200, 20), np.random.default_rng(0).integers(1, 4, 200)
    expected = StARS(n_subsamples=4).fit(X, sample_weight=weights)
    assert expected.edge_frequency_.nnz
    for scale in (1 / weights.sum(), 1000):
        model = StARS(n_subsamples=4).fit(X, sample_weight=scale * weights)
        assert_allclose(model.instability_, expected.instability_)
        assert_allclose(model.precision_, expected.precision_, atol=1e-8)
