"""Inputs that break other tools: each ends at the optimum, in a warning, or in a clear error."""

import _thread
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from logistic_reference import (
    METHODS,
    STORAGES,
    TIGHT,
    assert_optimal,
    assert_same_model,
    make_data,
    method_name,
    objective,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model
from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import logistic_path
from sklearn_mlsparse.logistic._solve import driver as _driver

each_method = pytest.mark.parametrize("method", METHODS, ids=method_name)
dense_and_sparse = pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
two_and_three_classes = pytest.mark.parametrize("n_classes", [2, 3])
each_entry_point = pytest.mark.parametrize(
    "fit",
    [Model().fit, Search(Cs=2).fit, logistic_path, lambda X, y: logistic_path(X, y, Cs=[1])],
    ids=["fit", "search", "path", "given path"],
)


def assert_near_the_optimum(model, X, y):
    best = clone(model).set_params(solver="auto", acceleration="multilevel", **TIGHT).fit(X, y)
    assert_optimal(best, X, y, atol=1e-5 * max(1, abs(X).max()))
    assert objective(model, X, y) <= objective(best, X, y) * (1 + model.tol)


def with_enough_passes(method):
    """Without the cycle an iteration of CDN is one pass, and hard data takes hundreds."""
    plain_cdn = method["solver"] == "cdn" and method["acceleration"] != "multilevel"
    return {**method, "max_iter": 2000 if plain_cdn else 100}


def separable(n_classes):
    X, _ = make_data(100, 8)
    return X, X[:, :n_classes].argmax(axis=1)


@each_method
@dense_and_sparse
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("C", [1, np.inf])
def test_constant_and_zero_columns(method, storage, fit_intercept, C):
    X, y = make_data(300, 8)
    padded = np.column_stack([X, np.tile([0, 0.1, 7, 7], (300, 1))])
    model = Model(C=C, fit_intercept=fit_intercept, **method, **TIGHT).fit(storage(padded), y)
    assert model.coef_[0, 8] == 0
    if np.inf > C:
        assert_optimal(model, padded, y)
    if fit_intercept or np.inf == C:
        expected = Model(C=C, **TIGHT).fit(X, y).decision_function(X)
        assert_allclose(model.decision_function(padded), expected, atol=1e-6)


@each_method
@two_and_three_classes
@pytest.mark.parametrize("C", [1e6, 1e10])
def test_separable_data_at_a_huge_C(method, n_classes, C):
    X, y = separable(n_classes)
    model = Model(C=C, **with_enough_passes(method)).fit(X, y)
    assert model.score(X, y) == 1
    best = Model(C=C, tol=1e-14).fit(X, y)
    assert_optimal(best, X, y, atol=1e-2)  # The check's own probabilities round at C * 1e-16.
    assert objective(model, X, y) <= objective(best, X, y) * (1 + 1e-4)


@each_method
@two_and_three_classes
@pytest.mark.parametrize("params", [{"C": np.inf}, {"penalty_weights": [0] * 3 + [1] * 5}])
def test_separable_data_without_a_penalty_has_no_optimum(method, n_classes, params):
    X, y = separable(n_classes)
    with pytest.warns(ConvergenceWarning, match="No optimum exists"):
        model = Model(**params, **with_enough_passes(method)).fit(X, y)
    assert np.isfinite(model.coef_).all()
    assert model.score(X, y) == 1


def test_a_fit_that_runs_out_of_iterations_still_sees_separation():
    with pytest.warns(ConvergenceWarning, match="No optimum exists"):
        Model(C=np.inf, solver="cdn", acceleration=None).fit(*separable(2))


@each_method
@two_and_three_classes
@dense_and_sparse
@pytest.mark.parametrize("params", [{"C": np.inf}, {"penalty_weights": [1] * 7 + [0]}])
def test_a_free_feature_that_separates_a_few_samples(method, n_classes, storage, params):
    X, y = make_data(300, 8, n_classes)
    X[:, 7] = (y == 1) & (np.arange(300) < 20)
    with pytest.warns(ConvergenceWarning, match="No optimum exists"):
        assert np.isfinite(Model(**params, **method).fit(storage(X), y).coef_).all()


@each_method
@dense_and_sparse
@pytest.mark.parametrize("size", [1e6, -1e6, 1e12, -1e12, 1e25, -1e25])
def test_one_extreme_entry_does_not_hide_its_column(method, storage, size):
    X, y = make_data()
    rest = Model(**TIGHT).fit(X[1:], y[1:])
    column = np.abs(rest.coef_).argmax()
    agrees = np.sign(size * rest.coef_[0, column]) == 2 * y[0] - 1
    X[0, column] = size
    if not agrees:  # The column then serves to fit this sample alone.
        weights = np.where(np.arange(20) == column, np.inf, 1)
        rest = Model(penalty_weights=weights, **TIGHT).fit(X[1:], y[1:])
    model = Model(**with_enough_passes(method)).fit(storage(X), y)
    assert objective(model, X, y) == pytest.approx(objective(rest, X[1:], y[1:]), rel=1e-4)


@dense_and_sparse
@each_entry_point
@pytest.mark.parametrize(
    ("value", "message"), [(1e100, "beyond"), (-1e300, "beyond"), (np.nan, "NaN"), (np.inf, "inf")]
)
def test_an_impossible_entry_is_named(storage, fit, value, message):
    X, y = make_data()
    X[5, 3] = value
    with pytest.raises(ValueError, match=f"{message}.* in column 3"):
        fit(storage(X), y)


def test_nan_is_found_in_a_row_without_weight():
    X, y = make_data()
    X[4:8, 3] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        Model().fit(X, y, np.isfinite(X[:, 3]))


@each_method
@dense_and_sparse
def test_a_tiny_column(method, storage):
    X, y = make_data()
    X[:, 0] *= 4e-208
    assert_optimal(Model(**method, **TIGHT).fit(storage(X), y), X, y)
    with pytest.raises(ValueError, match="unpenalised column 0"):
        Model(C=np.inf, **method).fit(storage(X), y)


@each_method
@dense_and_sparse
@two_and_three_classes
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_unscaled_columns_converge_at_the_defaults(method, storage, n_classes, fit_intercept):
    X, y = make_data(200, 10, n_classes)
    X = storage(X * np.random.default_rng(0).permutation(np.logspace(-3, 6, 10)))
    assert_near_the_optimum(Model(fit_intercept=fit_intercept, **method).fit(X, y), X, y)


@pytest.mark.parametrize("solver", ["newglmnet", "cdn"])
@pytest.mark.parametrize("shape", [(200, 10), (5000, 60), (100, 1000)])
@two_and_three_classes
def test_a_large_mean_changes_only_the_intercept(solver, shape, n_classes):
    X, y = make_data(*shape, n_classes)
    best, model = Model(**TIGHT).fit(X, y), Model(solver=solver).fit(X + 1e6, y)
    assert objective(model, X + 1e6, y) == pytest.approx(objective(best, X, y), rel=1e-4)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_samples_too_wrong_to_have_curvature_are_still_fitted(n_classes, fit_intercept):
    X, y = make_data(80, 5, n_classes)
    X = np.column_stack([X, np.arange(80) < 6])
    offset = np.zeros((80, n_classes))
    offset[np.arange(6), (y[:6] + 1) % n_classes] = 3000
    y[:6], offset[:6] = y[0], offset[0]
    offset = offset[:, 1] - offset[:, 0] if n_classes == 2 else offset
    model = Model(solver="newglmnet", fit_intercept=fit_intercept).fit(X, y, offset=offset)
    assert (model.predict(X[:6], offset=offset[:6]) == y[0]).sum() >= 4
    assert np.ptp(np.append(model.coef_[:, -1], 0)) > 2990


def test_a_large_mean_does_not_shorten_the_steps():
    X, y = make_data(3000, 300)
    X[:, :30] *= np.random.default_rng(0).random((3000, 30)) < 0.002  # Rows are drawn by leverage.
    plain, shifted = (Model().fit(X + mean, y) for mean in (0, 1e4))
    early = shifted.history_["objective"][shifted.history_["cycle"] <= plain.n_iter_[0]]
    assert early[-1] == pytest.approx(objective(plain, X, y), rel=1e-2)
    assert_allclose(shifted.coef_, plain.coef_, atol=1e-2)
    assert plain.coef_.any()


@pytest.mark.parametrize("shape", [(40, 20), (1500, 150)])
@two_and_three_classes
def test_nearly_collinear_sparse_columns_do_not_hide_the_error(shape, n_classes):
    X, y = make_data(*shape, n_classes)
    X += 1e4
    model = Model(fit_intercept=False, tol=1e-2).fit(sp.csr_array(X), y)
    best = Model(fit_intercept=False, tol=1e-8).fit(X, y)
    assert_optimal(best, X, y, atol=0.05)
    assert objective(model, X, y) == pytest.approx(objective(best, X, y), rel=1e-2)


@pytest.mark.parametrize("solver", ["auto", "newglmnet"])
@pytest.mark.parametrize(
    ("seed", "C", "tol"), [(12, 100, 1e-4), (16, 100, 1e-4), (7, 1, 1e-2), (20, 1, 1e-2)]
)
def test_wide_collinear_data_ends_within_the_tolerance(solver, seed, C, tol):
    """A small violation can hide a large gain, and a level can meet the measure that all fail."""
    X, y = make_data(30, 40, 3, seed=seed)
    X += 1e4
    model = Model(C=C, fit_intercept=False, tol=tol, solver=solver).fit(X, y)
    best = Model(C=C, fit_intercept=False, tol=1e-8, max_iter=300).fit(X, y)
    assert_optimal(best, X, y, atol=0.05)
    assert objective(model, X, y) <= objective(best, X, y) * (1 + tol)


@pytest.mark.parametrize("seed", range(3))
def test_rare_correlated_features_in_many_classes_converge_at_the_defaults(seed):
    X, y = make_data(130, 60, 6, density=0.03, seed=seed)
    X += 10 * np.random.default_rng(seed).normal(size=(130, 1)) * (X != 0)
    assert_near_the_optimum(Model(C=200).fit(sp.csc_array(X), y), X, y)


@each_method
@pytest.mark.parametrize("noise", [0, 1e-6, 1e-2])
def test_copied_columns(method, noise):
    X, y = make_data()
    X = np.hstack([X, X[:, :5] + noise * np.random.default_rng(1).normal(size=(120, 5))])
    assert_near_the_optimum(Model(**with_enough_passes(method)).fit(X, y), X, y)


@each_method
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix])
def test_unsorted_repeated_and_zero_entries(method, kind):
    X, y = make_data(density=0.3)
    tidy, rng = kind(X), np.random.default_rng(0)
    lines = np.repeat(np.arange(len(tidy.indptr) - 1), np.diff(tidy.indptr))
    order = np.lexsort((rng.random(3 * tidy.nnz), np.tile(lines, 3)))
    values = np.concatenate([tidy.data * 0.75, tidy.data * 0.25, 0 * tidy.data])[order]
    indices = np.concatenate([tidy.indices] * 2 + [rng.integers(20, size=tidy.nnz)])[order]
    messy = kind((values.copy(), indices.copy(), 3 * tidy.indptr), shape=X.shape)
    messy.has_canonical_format = True  # A stale flag is not believed.
    for array in (messy.data, messy.indices, messy.indptr):
        array.flags.writeable = False
    assert_same_model(Model(**method, **TIGHT).fit(messy, y), Model(**TIGHT).fit(X, y))
    assert_allclose(Search(Cs=3).fit(messy, y).scores_, Search(Cs=3).fit(X, y).scores_, rtol=1e-2)
    assert_array_equal(messy.data, values)
    assert_array_equal(messy.indices, indices)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("index", [-1, 10**6])
def test_a_malformed_sparse_matrix(kind, index):
    X, y = make_data(density=0.3)
    model, X = Model().fit(X, y), kind(X)
    X.indices[7] = index
    for call in (lambda: Model().fit(X, y), lambda: model.predict(X)):
        with pytest.raises(ValueError, match="malformed"):
            call()


def _read_only_map(X, folder):
    np.save(folder / "X.npy", X.astype(np.float32))
    return np.load(folder / "X.npy", mmap_mode="r")


def _unaligned(X, _):
    return np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)


INPUT_KINDS = {
    "list": lambda X, _: X.tolist(),
    "integers": lambda X, _: X.astype(np.int8),
    "booleans": lambda X, _: X.astype(bool),
    "objects": lambda X, _: X.astype(object),
    "big-endian": lambda X, _: X.astype(">f8"),
    "unaligned": _unaligned,
    "memory map": _read_only_map,
    "pandas": lambda X, _: pd.DataFrame(X),
    "nullable": lambda X, _: pd.DataFrame(X).astype({0: "Int64", 1: "boolean", 2: "Float32"}),
    "polars": lambda X, _: pl.DataFrame(X, orient="row"),
    "coo": lambda X, _: sp.coo_array(X.astype(int)),
    "sparse booleans": lambda X, _: sp.csr_array(X.astype(bool)),
    "lil": lambda X, _: sp.lil_matrix(X),
}


@pytest.mark.parametrize("kind", INPUT_KINDS)
def test_the_same_numbers_in_any_container(kind, tmp_path):
    X, y = make_data()
    X = (X > 0.3).astype(float)
    given, expected = INPUT_KINDS[kind](X, tmp_path), Model(**TIGHT).fit(X, y)
    model = Model(**TIGHT).fit(given, y.tolist())
    assert_same_model(model, expected)
    assert_allclose(model.predict_proba(given), expected.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("dtype", ["string", "category", "object", "Int64", "boolean"])
def test_labels_in_a_series(dtype):
    X, y = make_data()
    labels = pd.Series(np.array(["a", "b"])[y] if dtype.islower() and dtype != "boolean" else y)
    assert_same_model(Model().fit(X, labels.astype(dtype)), Model().fit(X, y), atol=0)
    with pytest.raises(ValueError, match="NaN"):
        Model().fit(X, labels.astype(dtype).mask(np.arange(len(y)) == 3))


def test_faults_in_a_frame_name_the_column():
    X, y = make_data(n_features=3)
    frame = pd.DataFrame(X, columns=["age", "dose", "mass"])
    with pytest.raises(ValueError, match="text in column 'town'"):
        Model().fit(frame.assign(town="Ely"), y)
    with pytest.raises(ValueError, match=r"missing values\) in column 'dose'"):
        Model().fit(frame.assign(dose=frame.dose.astype("Float64").mask(y == 1)), y)
    with pytest.raises(ValueError, match="Column 0 is 'mass' where fit saw 'age'"):
        Model().fit(frame, y).predict(frame[["mass", "dose", "age"]])


@pytest.mark.parametrize(
    ("params", "change", "message"),
    [
        ({}, {"sample_weight": [1, 1, -1, 1]}, "sample_weight must not be negative.*sample 2"),
        ({}, {"sample_weight": [1, np.nan, 1, 1]}, "sample_weight.*NaN"),
        ({}, {"sample_weight": [1, np.inf, 1, 1]}, "sample_weight.*infinite"),
        ({}, {"sample_weight": [0, 0, 0, 0]}, "sample_weight is all zero"),
        ({}, {"sample_weight": [1, 1, 1]}, "each of the 4 samples"),
        ({}, {"y": [0, 1, 0]}, "X has 4 and y has 3"),
        ({}, {"y": [1, 1, 1, 1]}, "only one class"),
        ({}, {"y": [0, 1, np.nan, 1]}, "y contains NaN"),
        ({}, {"y": [0.5, 1, 0, 1]}, "continuous"),
        ({}, {"X": [[1.0, 2.0]], "y": [0]}, "only one class"),
        ({"class_weight": {0: 0, 1: 0}}, {}, "class_weight is zero for every class"),
        ({"class_weight": {0: -1}}, {}, "class_weight must not be negative"),
        ({"class_weight": [1, 2]}, {}, "class_weight must be a dict"),
        ({"penalty_weights": [1, -1]}, {}, "penalty_weights must not be negative"),
        ({"penalty_weights": [1, 1, 1]}, {}, "each of the 2 features"),
        ({"solver": "liblinear"}, {"y": [0, 1, 2, 0]}, "Only binary"),
        ({"C": 0}, {}, "C must be"),
        ({"C": np.nan}, {}, "C must be"),
        ({"l1_ratio": 2}, {}, "l1_ratio must be"),
        ({"l1_ratio": None}, {}, "l1_ratio must be"),
        ({"solver": "lbfgs"}, {}, "solver must be"),
        ({"acceleration": "fast"}, {}, "acceleration must be"),
        ({"n_jobs": 0}, {}, "n_jobs must be"),
        ({"standardize": "yes"}, {}, "standardize must be"),
        ({"tol": -1}, {}, "tol must be"),
        ({"max_iter": 1.5}, {}, "max_iter must be"),
    ],
)
def test_bad_input_is_named_and_leaves_no_model(params, change, message):
    model = Model(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": np.eye(4, 2), "y": [0, 1, 0, 1], **change})
    assert vars(model) == vars(Model(**params))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_only_the_product_of_C_and_the_weights_matters(scale):
    X, y = make_data()
    model = Model(C=1 / scale, **TIGHT).fit(X, y, np.full(len(y), scale))
    assert_same_model(model, Model(**TIGHT).fit(X, y))


def test_the_callers_floating_point_traps_do_not_fire():
    with np.errstate(all="raise"):
        assert Model(C=1e6).fit(*separable(3)).coef_.any()


@pytest.mark.parametrize("storage", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_dense_X_is_not_copied_whole(storage, dtype):
    X, y = make_data(20000, 200)
    X = STORAGES[storage](X.astype(dtype))
    tracemalloc.start()
    model = Model().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.count_nonzero(model.coef_) > 150
    assert peak < 0.7 * X.nbytes


@pytest.mark.parametrize("solver", ["newglmnet", "cdn"])
@pytest.mark.parametrize(("shape", "density"), [((3000, 150), 1), ((2000, 2000), 0.05)])
def test_the_same_seed_gives_the_same_bits(solver, shape, density):
    X, y = make_data(*shape, density=density)
    X = X if density == 1 else sp.csr_array(X)
    fits = [Model(C=0.3, solver=solver, random_state=s).fit(X, y) for s in (None, None, 1, 1)]
    assert_same_model(fits[0], fits[1], atol=0)
    assert_same_model(fits[2], fits[3], atol=0)
    assert (fits[0].coef_ != fits[2].coef_).any()


def test_fits_in_threads_and_workers_leave_each_other_alone():
    problems = [make_data(1500, 150, seed=seed) for seed in range(4)]
    expected, limits = [Model().fit(*problem) for problem in problems], threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        for model, other in zip(
            pool.map(lambda p: Model().fit(*p), problems), expected, strict=True
        ):
            assert_same_model(model, other, atol=0)
    assert threadpool_info() == limits
    models = joblib.Parallel(2)(joblib.delayed(Model().fit)(*problem) for problem in problems)
    for model, other in zip(models, expected, strict=True):
        assert_same_model(model, other, atol=1e-2)  # A worker has fewer threads.


@pytest.mark.parametrize("solver", ["newglmnet", "cdn"])
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_ends_a_fit_and_keeps_the_last_model(solver, monkeypatch):
    X, y = make_data()
    model = Model(solver=solver).fit(X, y)
    before, timer, solve = (
        model.coef_,
        threading.Timer(0.05, _thread.interrupt_main),
        _driver.Solver.solve,
    )

    def solve_for_ever(*args):
        timer.start()
        while True:
            args[0].iterate.reset()
            solve(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_driver.Solver, "solve", solve_for_ever)
        model.fit(X[:, :10], y)
    assert model.coef_ is before
    assert model.n_features_in_ == 20
    assert_array_equal(model.fit(X, y).coef_, before)


def test_a_failed_allocation_is_a_memory_error():
    X, model = sp.csr_array(([1.0, 2.0], [0, 1], [0, 1, 2]), shape=(2, 2**55)), Model()
    with pytest.raises(MemoryError):
        model.fit(X, [0, 1])
    assert not hasattr(model, "n_features_in_")
