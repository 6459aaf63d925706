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


@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks(
    [StabilitySelector(n_subsamples=3)],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "A row is one observation."
        for kind in ("dense", "sparse")
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_finds_five_planted_features_among_two_thousand():
    rng = np.random.default_rng(0)
    X, planted = rng.standard_normal((300, 2000)), [5, 300, 800, 1400, 1999]
    y = X[:, planted] @ [2, -2, 2, -2, 2] + rng.logistic(size=300) > 0
    selector = StabilitySelector(n_subsamples=30).fit(X, y)
    assert_array_equal(selector.get_support(indices=True), planted)
    assert 0.9 < selector.false_positive_bound_ <= 1


def planted(n_samples, n_features, n_true):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_samples, n_features))
    return X, rng.logistic(size=n_samples) < X[:, :n_true].sum(axis=1)


@pytest.mark.parametrize(("n_features", "n_true"), [(12, 5), (1, 1)])
def test_strong_features_do_not_crowd_each_other_out(n_features, n_true):
    kept = StabilitySelector(n_subsamples=20).fit(*planted(1000, n_features, n_true)).get_support()
    assert kept[:n_true].all()
    assert kept[n_true:].sum() <= 1


def test_units_do_not_matter():
    X, y = planted(400, 60, 3)
    selector = StabilitySelector(n_subsamples=10)
    expected = selector.fit(X, y).selection_frequency_
    X[:, 10:20] *= 256
    assert_array_equal(selector.fit(X, y).selection_frequency_, expected)
    assert selector.get_support()[:3].all()


NOISE = {
    "normal": lambda rng: rng.normal(size=(100, 200)),
    "among empty columns": lambda rng: rng.normal(size=(100, 2000)) * (np.arange(2000) < 40),
    "some in large units": lambda rng: rng.normal(size=(100, 200)) * np.repeat([300, 1], [10, 190]),
    "heavy tails": lambda rng: rng.standard_t(1.5, size=(100, 200)),
    "words": lambda rng: sp.csr_array(rng.random((100, 1000)) < 2 / np.arange(4, 1004)),
}


@pytest.mark.parametrize("kind", NOISE)
@pytest.mark.parametrize(("estimator", "n_classes"), [(None, 2), (Model(), 3)])
def test_on_noise_it_keeps_no_more_than_its_bound_on_average(kind, estimator, n_classes):
    rng, kept, selector = (
        np.random.default_rng(0),
        [],
        StabilitySelector(estimator, n_subsamples=12),
    )
    for _ in range(4):
        selector.fit(NOISE[kind](rng), rng.permutation(100) % n_classes)
        kept.append(selector.get_support().sum())
        assert selector.selection_frequency_.any()
        assert selector.false_positive_bound_ <= 1
    assert np.mean(kept) <= 1.5  # The bound, and the standard error of a mean of four counts.


def test_the_bound_for_a_number_of_features_counts_only_columns_that_can_be_selected():
    X = NOISE["among empty columns"](np.random.default_rng(0))
    selector = StabilitySelector(max_features=10, n_subsamples=20).fit(X, np.arange(100) % 2)
    assert 9 < selector.selection_frequency_.sum() <= 10
    assert selector.false_positive_bound_ == pytest.approx(10**2 / (0.5 * 40), rel=0.3)


@pytest.mark.parametrize("max_features", ["auto", 2])
def test_unpenalised_features_are_kept_and_not_counted(max_features):
    estimator = Model(standardize=True, penalty_weights=np.arange(50) < 40)
    selector = StabilitySelector(estimator, max_features=max_features, n_subsamples=10)
    frequencies = selector.fit(*planted(600, 50, 2)).selection_frequency_
    assert_array_equal(frequencies[[0, 1, *range(40, 50)]], 1)
    assert selector.get_support()[2:40].sum() <= 1


@pytest.mark.filterwarnings("ignore:The path stopped")
@pytest.mark.parametrize(("n_classes", "storage"), [(2, np.asarray), (3, sp.csr_array)])
def test_a_half_selects_what_a_fine_path_on_its_rows_does(n_classes, storage):
    X, y = make_data(60, 12, n_classes)
    X *= np.logspace(-1, 1, 12)
    offset = np.random.default_rng(0).normal(size=(60, n_classes) if n_classes > 2 else 60)
    params = {"standardize": True, "bounds": (0, np.inf), "l1_ratio": 0.8}
    rows, groups = np.tile(np.arange(60), 2), np.repeat(["a", "b"], 60)  # The halves are alike.
    selector = StabilitySelector(Model(**params), max_features=4, n_subsamples=1)
    selector.fit(storage(X[rows]), y[rows], offset=offset[rows], groups=groups)
    path = logistic_path(X, y, offset=offset, Cs=161, max_features=4, **params)
    assert_array_equal(selector.get_support(indices=True), np.unique(path.coefs[-1].indices))
    assert selector.get_support().sum() > 2


def test_repeated_measurements_are_not_taken_for_evidence():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    X = rng.normal(size=(60, 200))[groups] + 0.3 * rng.normal(size=(300, 200))
    X[:, 0] += 2 * (groups % 2)
    selector = StabilitySelector(n_subsamples=20)
    assert selector.fit(X, groups % 2).get_support().sum() > 10
    kept = selector.fit(X, groups % 2, groups=groups).get_support()
    assert kept[0]
    assert kept[1:].sum() <= 1


def test_weights_count_whatever_their_scale_and_a_zero_drops_its_row():
    X, y = planted(600, 30, 2)
    weights = np.random.default_rng(0).integers(1, 4, 600) * (np.arange(600) >= 200)
    X[:200, 5] = 10 * y[:200]
    selector = StabilitySelector(n_subsamples=10)
    expected = selector.fit(X[200:], y[200:], sample_weight=weights[200:]).selection_frequency_
    selector.fit(X, y, sample_weight=weights / 1024)
    assert_array_equal(selector.selection_frequency_, expected)
    assert_array_equal(selector.get_support()[[0, 1, 5]], [True, True, False])
    assert (selector.fit(X[200:], y[200:]).selection_frequency_ != expected).any()


def test_a_table_of_counts_is_named():
    X = np.repeat(np.eye(4), 2, axis=0)
    with pytest.warns(UserWarning, match="table of counts"):
        StabilitySelector(n_subsamples=1).fit(X, [0, 1] * 4, sample_weight=np.arange(100, 108))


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
    assert any("_run_task" in str(task["key"]) for task in stream.data)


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
    with pytest.raises(ValueError, match="class 'b' is too small to halve: it has 1 group"):
        StabilitySelector().fit(np.eye(4), list("aabb"), groups=[0, 1, 2, 2])
    with pytest.raises(ValueError, match="groups must have a label for each of the 4 samples"):
        StabilitySelector().fit(np.eye(4), list("aabb"), groups=[0, 1, None, 2])
