import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from logistic_reference import make_data
from numpy.testing import assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import StabilitySelector, logistic_path
from sklearn_mlsparse.logistic._selection import subsamples


@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks([StabilitySelector(n_subsamples=3)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_finds_five_planted_features_among_two_thousand():
    rng = np.random.default_rng(0)
    X, planted = rng.standard_normal((300, 2000)), [5, 300, 800, 1400, 1999]
    y = X[:, planted] @ [2, -2, 2, -2, 2] + rng.logistic(size=300) > 0
    selector = StabilitySelector(n_subsamples=30).fit(X, y)
    assert_array_equal(selector.get_support(indices=True), planted)
    assert selector.false_positive_bound_ == 31**2 / (0.5 * 2000)
    assert 27 < selector.selection_frequency_.sum() <= 31


def test_on_noise_it_keeps_no_more_than_its_bound_on_average():
    rng, kept = np.random.default_rng(0), []
    for _ in range(8):
        selector = StabilitySelector(n_subsamples=20)
        kept.append(selector.fit(rng.normal(size=(60, 200)), np.arange(60) % 2).get_support().sum())
        assert selector.selection_frequency_.sum() > 8
    assert np.mean(kept) <= selector.false_positive_bound_ == 1


@pytest.mark.filterwarnings("ignore:The path stopped")
@pytest.mark.parametrize(("n_classes", "storage"), [(2, np.asarray), (3, sp.csr_array)])
def test_a_half_selects_what_a_fine_path_on_its_rows_does(monkeypatch, n_classes, storage):
    X, y = make_data(120, 12, n_classes)
    X *= np.logspace(-1, 1, 12)
    offset = np.random.default_rng(0).normal(size=(120, n_classes) if n_classes > 2 else 120)
    params = {"standardize": True, "bounds": (0, np.inf), "l1_ratio": 0.8}
    rows = subsamples.stratified_half(y, 0)
    assert_array_equal(np.bincount(y[np.unique(rows)]), np.bincount(y) // 2)
    monkeypatch.setattr(subsamples, "stratified_half", lambda *_: rows)
    selector = StabilitySelector(Model(**params), max_features=4, n_subsamples=1)
    selector.fit(storage(X), y, offset=offset)
    path = logistic_path(X[rows], y[rows], offset=offset[rows], Cs=161, max_features=4, **params)
    assert_array_equal(selector.get_support(indices=True), np.unique(path.coefs[-1].indices))
    assert selector.get_support().sum() > 2


@pytest.mark.parametrize(
    ("threshold", "n_features", "bound"), [(0.6, 20, 1), (0.75, 20, 0.9), (1, 17, 16 / 17)]
)
def test_auto_takes_the_most_features_whose_bound_is_at_most_one(threshold, n_features, bound):
    selector = StabilitySelector(threshold=threshold, n_subsamples=1)
    assert selector.fit(*make_data(40, n_features)).false_positive_bound_ == bound


def test_auto_says_when_no_feature_fits_under_the_bound():
    with pytest.warns(UserWarning, match="none is selected"):
        assert not StabilitySelector(n_subsamples=2).fit(*make_data(40, 1)).get_support().any()


def test_a_seed_gives_one_result_on_any_workers(capsys):
    X, y = make_data(80, 50)

    def frequencies(**params):
        return StabilitySelector(n_subsamples=6, **params).fit(X, y).selection_frequency_

    expected = frequencies(random_state=1, verbose=1)
    assert "/6" in capsys.readouterr().err
    assert_array_equal(frequencies(random_state=1, n_jobs=1), expected)
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(frequencies(random_state=1, n_jobs=3), expected)
    assert (frequencies(random_state=2) != expected).any()


def test_a_dask_cluster_gives_the_local_result(tmp_path):
    distributed = pytest.importorskip("distributed")
    X, y = make_data(200, 50, density=0.5)
    selector = StabilitySelector(n_subsamples=4)
    expected = selector.fit(sp.csr_array(X), y).selection_frequency_
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, local_directory=str(tmp_path), **options) as cluster,
        distributed.Client(cluster),
        distributed.get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        selector.set_params(n_jobs=-1).fit(sp.csr_array(X), y)
    assert_array_equal(selector.selection_frequency_, expected)
    assert any("batch_of" in str(task["key"]) for task in stream.data)


def test_a_pipeline_carries_the_names():
    X, y = make_data(200, 30)
    frame = pd.DataFrame(X).add_prefix("gene")
    weights = pd.Series(1.0, frame.columns[::-1]).mask(lambda w: w.index == "gene20", 0)
    estimator = Model(penalty_weights=weights)
    selector = StabilitySelector(estimator, n_subsamples=10)
    pipeline = make_pipeline(selector, Model()).set_output(transform="pandas").fit(frame, y)
    names = selector.get_feature_names_out()
    assert "gene20" in names
    assert_array_equal(pipeline[-1].feature_names_in_, names)
    assert pipeline.score(frame, y) > 0.65
    assert not hasattr(estimator, "n_features_in_")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"threshold": 0.5}, "threshold must be .* above 0.5"),
        ({"threshold": 1.1}, "threshold must be"),
        ({"max_features": 0}, "max_features"),
        ({"max_features": "sqrt"}, "max_features"),
        ({"n_subsamples": 0}, "n_subsamples must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"estimator": LogisticRegression()}, "estimator must be"),
        ({"estimator": Model(l1_ratio=0)}, "needs an L1 penalty"),
        ({"estimator": Model(penalty_weights=0)}, "every model has the 20 features"),
    ],
)
def test_bad_parameters_are_named(params, message):
    selector = StabilitySelector(**params)
    with pytest.raises(ValueError, match=message):
        selector.fit(*make_data())
    assert not hasattr(selector, "n_features_in_")


def test_a_class_too_small_to_halve_is_named():
    with pytest.raises(ValueError, match="class 'c' is too small to halve"):
        StabilitySelector().fit(np.eye(5), list("aabbc"))
