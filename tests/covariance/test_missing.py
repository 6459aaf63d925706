"""``missing="em"`` and ``impute``, against the Gaussian formulas in plain NumPy."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from covariance_reference import (
    TIGHT,
    allocates_under,
    assert_same_bits,
    assert_same_precision,
    each_solver,
    make_counts,
    make_data,
    subgradient,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse import (
    MultilevelGraphicalLassoCV,
    MultilevelGraphicalLassoIC,
    MultilevelGraphicalLassoStARS,
    RankTransformer,
    graphical_lasso_path,
)
from sklearn_mlsparse.covariance._problem import holes as _holes
from sklearn_mlsparse.datasets import make_chain_graph


def with_holes(X, share=0.15):
    return np.where(np.random.default_rng(2).random(X.shape) < share, np.nan, X)


def e_step(X, mean, W):
    """The filled rows, and their expected covariance about ``mean``, by the textbook's formulas."""
    filled, S = X.copy(), np.zeros_like(W)
    for row in filled:
        m, o = np.isnan(row), ~np.isnan(row)
        coefs = np.linalg.solve(W[np.ix_(o, o)], W[np.ix_(o, m)]).T
        row[m] = mean[m] + coefs @ (row[o] - mean[o])
        S[np.ix_(m, m)] += W[np.ix_(m, m)] - coefs @ W[np.ix_(o, m)]
    return filled, (S + (filled - mean).T @ (filled - mean)) / len(X)


def log_likelihoods(X, mean, W):
    return np.array(
        [
            multivariate_normal(mean[o], W[np.ix_(o, o)]).logpdf(row[o])
            for row, o in zip(X, ~np.isnan(X), strict=True)
        ]
    )


def misfit(X, model):
    likelihoods = log_likelihoods(X, model.location_, model.covariance_)
    return (-2 * likelihoods - np.isfinite(X).sum(axis=1) * np.log(2 * np.pi)).mean()


def stationarity(model, X, penalty, ridge=0):
    """The residual of a connected model on its own expected covariance.

    Penalties follow the expected deviations, and a diagonal one is for the observed entries.
    """
    filled, S = e_step(X, model.location_, model.covariance_)
    observed, seen = np.nanvar(X, axis=0), np.isfinite(X).mean(axis=0)
    if model.assume_centered:
        observed = np.nanmean(X**2, axis=0)
    else:
        assert_allclose(filled.mean(axis=0), model.location_, atol=3 * model.tol)
    growth = S.diagonal() / (observed + (1 - seen) * ridge)
    S += np.diag(seen * ridge * growth)
    penalty = penalty * np.sqrt(np.outer(growth, growth))
    scale, A = np.sqrt(np.outer(S.diagonal(), S.diagonal())), model.precision_
    return (subgradient(S - model.covariance_, A, penalty) / scale).sum() / np.abs(A * scale).sum()


@parametrize_with_checks([Model(0.1, missing="em", standardize=True)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_solver
@pytest.mark.parametrize(
    "params",
    [{}, {"penalize_diagonal": True}, {"standardize": True}, {"assume_centered": True}],
    ids=str,
)
def test_the_result_is_optimal_for_the_covariance_that_it_expects(method, params):
    X = with_holes(make_data(80, 14))
    if "assume_centered" in params:
        X -= np.nanmean(X, axis=0) + 0.1
    model = Model(0.1, missing="em", tol=1e-6, **method, **params).fit(X)
    penalty, ridge = 0.1 * (1 - np.eye(14)), 0.1 * model.penalize_diagonal
    if model.standardize:
        penalty *= np.outer(*[np.nanstd(X, axis=0)] * 2)
    assert model.optimality_ == pytest.approx(stationarity(model, X, penalty, ridge), rel=0.05)
    assert model.optimality_ <= 1e-6 and model.error_bound_ == np.inf
    objectives = model.history_["objective"]
    assert len(objectives) == model.n_iter_ > 3
    expected = misfit(X, model) + np.abs((penalty + ridge * np.eye(14)) * model.precision_).sum()
    assert objectives[-1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "share", "alpha"),
    [((300, 10), 0.6, 0.02), ((80, 200), 0.1, 0.2), ((400, 170), 0.004, 0.1)],
)
def test_many_holes_and_many_features_converge(shape, share, alpha):
    X = with_holes(make_data(*shape), share)
    X = X[~np.isnan(X).all(axis=1)]
    model = Model(alpha, missing="em", tol=1e-6).fit(X)
    assert stationarity(model, X, alpha * (1 - np.eye(shape[1]))) <= 1.1e-6
    with pytest.warns(ConvergenceWarning):
        model.set_params(max_iter=2).fit(X)
    assert model.optimality_ > 1e-6 and np.linalg.eigvalsh(model.precision_)[0] > 0


@pytest.mark.parametrize(
    "params", [{"standardize": True}, {}, {"penalize_diagonal": True}], ids=str
)
@pytest.mark.parametrize(("n", "p", "n_factors"), [(24, 100, 3), (24, 200, 1), (150, 40, 1)])
def test_a_column_with_holes_does_not_become_a_hidden_factor(n, p, n_factors, params):
    r = np.random.default_rng(0)
    X = r.normal(size=(n, n_factors)) @ r.normal(size=(n_factors, p)) + 0.5 * r.normal(size=(n, p))
    X /= X.std(axis=0)
    holes = 3 * np.arange(n)[:, None] // n == np.arange(p) % 10
    incomplete = np.where(holes, np.nan, X)
    model = Model(0.5, missing="em", **params).fit(incomplete)
    errors = model.impute(incomplete) - X, np.nanmean(incomplete, axis=0) - X
    assert np.mean(errors[0][holes] ** 2) < 0.95 * np.mean(errors[1][holes] ** 2)
    observed = np.nanvar(incomplete, axis=0) + 0.5 * model.penalize_diagonal
    assert_allclose(model.covariance_.diagonal(), observed, rtol=0.25)


def test_two_variables_have_a_closed_form():
    """With the first always observed, the likelihood factors into a margin and a regression."""
    X = make_chain_graph(200, 2, random_state=0)[0] * [2, 5] + [1, -3]
    X[X[:, 0] > 2, 1] = np.nan
    x, (seen, y) = X[:, 0], X[~np.isnan(X[:, 1])].T
    slope, intercept = np.polyfit(seen, y, 1)
    noise = np.var(y - slope * seen)
    model = Model(0, missing="em", **TIGHT).fit(X)
    assert_allclose(model.location_, [x.mean(), intercept + slope * x.mean()], rtol=1e-6)
    expected = x.var() * np.outer([1, slope], [1, slope]) + np.diag([0, noise])
    assert_allclose(model.covariance_, expected, rtol=1e-6)


def test_complete_data_gives_the_same_bits():
    assert_same_bits(Model(0.2, missing="em").fit(make_data()), Model(0.2).fit(make_data()))


def test_weights_sparse_input_and_empty_rows():
    X, weights = with_holes(make_counts(80, 10).toarray()), np.arange(80) % 3
    params = {"alpha": 0.1, "missing": "em", "standardize": True, **TIGHT}
    expected = Model(**params).fit(X.repeat(weights, axis=0))
    X, weights = np.vstack([X, np.full((5, 10), np.nan)]), np.append(weights, np.ones(5))
    for storage in (np.array, sp.csr_array, sp.csc_matrix):
        model = Model(**params).fit(storage(X), sample_weight=weights)
        assert_same_precision(model, expected)
    assert model.score(X) == model.score(X[:80])


@pytest.mark.parametrize(("storage", "max_memory"), [(np.array, 2e6), (sp.csr_array, 2e6)])
def test_a_covariance_that_is_not_kept_gives_the_same_model(storage, max_memory):
    X = with_holes(make_chain_graph(60, 300, random_state=0)[0], 0.08)
    params = {"alpha": 0.45, "missing": "em", "penalty_weights": ([0, 5], [9, 6], [0, 3])}
    expected = Model(**params).fit(X)
    model = Model(max_memory=max_memory, **params).fit(storage(X))
    assert_same_precision(model, expected, atol=1e-3)


def test_the_routes_for_large_components_agree(monkeypatch):
    X = with_holes(make_data(40, 14), 0.3)
    expected = Model(0.1, missing="em", tol=1e-3).fit(X)
    imputed, score = expected.impute(X), expected.score(X)
    monkeypatch.setattr(_holes, "CHUNK_ENTRIES", 14)
    model = Model(0.1, missing="em", tol=1e-3).fit(X)
    assert_same_precision(model, expected, atol=1e-9)
    assert model.optimality_ == pytest.approx(expected.optimality_, rel=0.1)
    assert_allclose(model.impute(X), imputed)
    assert model.score(X) == pytest.approx(score)


def test_wide_data_needs_no_square_matrix():
    X = with_holes(make_chain_graph(40, 6000, random_state=0)[0], 0.02)
    with allocates_under(4 * 6000**2):
        model = Model(0.7, missing="em").fit(X)
        filled = model.impute(X)
    assert model.sparse_precision_.nnz > 6500
    gradients = (filled - model.location_) @ model.sparse_precision_
    assert np.abs(gradients[np.isnan(X)]).max() < 1e-12


def test_score_mahalanobis_and_impute_use_the_observed_entries():
    X = with_holes(make_data(50, 8), 0.3)
    model = Model(0.1, missing="em").fit(X)
    mean, W = model.location_, model.covariance_
    assert model.score(X) == pytest.approx(log_likelihoods(X, mean, W).mean())
    o = ~np.isnan(X[0])
    distance = (X[0] - mean)[o] @ np.linalg.solve(W[np.ix_(o, o)], (X[0] - mean)[o])
    assert not o.all() and model.mahalanobis(X)[0] == pytest.approx(distance)
    assert_allclose(model.impute(X), e_step(X, mean, W)[0])
    assert_allclose(model.impute(np.full((1, 8), np.nan)), [mean])


KINDS = {
    "float32": np.float32,
    "list": np.ndarray.tolist,
    "masked": lambda X: np.ma.array(np.nan_to_num(X).astype(int), mask=np.isnan(X)),
    "pandas": lambda X: pd.DataFrame(X, index=np.arange(len(X))[::-1]),
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "sparse pandas": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "polars": lambda X: pl.DataFrame(X, nan_to_null=True).fill_nan(None).cast(pl.Int32),
    "arrow": lambda X: pa.table(
        {f"c{j}": pa.array(x, from_pandas=True) for j, x in enumerate(X.T)}
    ),
    "csc": sp.csc_matrix,
    "coo": sp.coo_array,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_hole_is_read_and_filled_in_kind(kind):
    X = with_holes(make_data(40, 5).round())
    X[:, 2] = np.arange(40) % 4
    data, expected = KINDS[kind](X), Model(0.1, missing="em").fit(X)
    model = Model(0.1, missing="em").fit(data)
    assert_same_precision(model, expected)
    filled = model.impute(data)
    assert type(filled) is type(data) and getattr(filled, "format", 0) == getattr(data, "format", 0)
    values = filled.toarray() if sp.issparse(filled) else np.asarray(filled).astype(float)
    assert_allclose(values, expected.impute(X), atol=1e-5)
    assert_array_equal(values[~np.isnan(X)], X[~np.isnan(X)])
    with pytest.raises(ValueError, match=r'missing values.*missing="em"'):
        Model().fit(data)  # The holes are still there.
    if isinstance(data, pd.DataFrame):
        assert filled.index.equals(data.index) and filled.dtypes[2] == data.dtypes[2]


def test_a_model_of_complete_data_imputes_but_does_not_score_holes():
    model, X = Model(0.1).fit(make_data(50, 8)), with_holes(make_data(50, 8))
    assert_allclose(model.impute(X), e_step(X, model.location_, model.covariance_)[0])
    assert not np.shares_memory(model.impute(complete := make_data(50, 8)), complete)
    with pytest.raises(ValueError, match='missing="em"'):
        model.score(X)


def test_the_path_and_the_criterion():
    X, params = with_holes(make_data(150, 6)), {"missing": "em", "tol": 1e-7}
    path = graphical_lasso_path(X, alphas=4, **params)
    assert path.precisions[0].nnz == 6
    search = MultilevelGraphicalLassoIC(
        alphas=4, criterion="bic", refit=False, standardize=False, **params
    ).fit(X)
    for alpha, A, value in zip(path.alphas, path.precisions, search.criterion_, strict=False):
        model = Model(alpha, **params).fit(X)
        assert_allclose(A.toarray(), model.precision_, atol=1e-5)
        assert value == pytest.approx(150 * misfit(X, model) + np.log(150) * (A.nnz - 6) / 2)
    refit = MultilevelGraphicalLassoIC(refit=True, standardize=True, **params).fit(X)
    assert refit.sparse_precision_.nnz > 6
    assert stationarity(refit, X, np.where(refit.precision_ == 0, np.inf, 0)) < 2e-7


def test_folds_and_subsamples():
    X, params = with_holes(make_data(90, 6)), {"missing": "em", "tol": 1e-7}
    search = MultilevelGraphicalLassoCV(alphas=[0.1], cv=3, **params).fit(X)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        W = Model(0.1, **params).fit(X[train]).covariance_
        expected = log_likelihoods(X[test], np.nanmean(X[test], axis=0), W).mean()
        assert search.cv_results_[f"split{fold}_test_score"][0] == pytest.approx(expected)
    X[3:, 0] = np.nan  # Some folds and subsamples see nothing of this column.
    params = {"missing": "em", "standardize": True, "tol": 0.01, "max_iter": 1000}
    assert np.isfinite(search.set_params(**params).fit(X).cv_results_["mean_test_score"]).all()
    stars = MultilevelGraphicalLassoStARS(
        n_subsamples=6, subsample_size=30, threshold=0.3, **params
    )
    assert stars.fit(X).edge_frequency_.nnz


@pytest.mark.parametrize(
    ("bits", "dtype"), [(np.uint64(0x7FF00000000007A2), "f8"), (np.uint32(0x7F8007A2), "f4")]
)
def test_the_signalling_nan_that_r_writes(bits, dtype):
    quiet = with_holes(make_data(40, 5)).astype(dtype)
    X = quiet.copy()
    X.view(bits.dtype)[np.isnan(quiet)] = bits
    model = Model(0.1, missing="em").fit(X)
    assert_array_equal(model.impute(X), model.fit(quiet).impute(quiet))
    assert_array_equal(RankTransformer().fit_transform(X), RankTransformer().fit_transform(quiet))


def test_a_whole_questionnaire_gives_a_network(cases):
    X = np.load(cases.DATA / "bfi.npz")["X"]
    model = MultilevelGraphicalLassoIC(missing="em", standardize=True).fit(X)
    assert len(X) == 2800 and 100 < len(model.edges()["source"]) < 300


def shares_with_holes():
    """Three columns that sum to 1, and a fourth."""
    rng = np.random.default_rng(0)
    return with_holes(np.column_stack([rng.dirichlet(np.ones(3), 80), rng.random(80)]), 0.1)


@pytest.mark.parametrize("kind", [MultilevelGraphicalLassoIC, MultilevelGraphicalLassoCV])
def test_a_search_names_columns_that_sum_to_a_constant(kind):
    with pytest.warns(UserWarning, match="exact linear dependence in columns 0, 1, 2, so"):
        assert kind(missing="em").fit(shares_with_holes()).n_iter_ < 100


def test_columns_that_sum_to_a_constant_need_a_penalty():
    X = shares_with_holes()
    with pytest.raises(ValueError, match=r"unbounded.*linearly dependent"):
        Model(0, missing="em", max_iter=60).fit(X)
    model = Model(1e-6, missing="em", max_iter=60).fit(X)
    assert stationarity(model, X, 1e-6 * (1 - np.eye(4))) <= 1e-4
    assert model.precision_[0, 1] > 1e4


def test_a_dependence_of_the_complete_rows_alone_is_none():
    X = make_data(200, 4)
    X[100:, 0], X[:100, 1] = np.nan, X[:100, 2] + X[:100, 3]
    assert MultilevelGraphicalLassoIC(missing="em").fit(X).nodes()["degree"][1:].all()


def test_bad_data_and_slow_convergence():
    X = with_holes(make_data(40, 5), 0.4)
    with pytest.warns(ConvergenceWarning, match="by EM, did not converge in max_iter=2"):
        Model(0.1, missing="em", max_iter=2).fit(X)
    for value, message in [
        (np.nan, "no observed value"),
        (np.inf, "infinity"),
        (0.1, "zero variance"),
    ]:
        X[:, 3] = value
        X[::3, 3] = np.nan
        with pytest.raises(ValueError, match=f"{message} in column 3"):
            Model(0.1, missing="em").fit(X)
