"""The graphical lasso inside other libraries' estimators."""

from functools import partial

import numpy as np
import pytest
from sklearn.covariance import GraphicalLasso, GraphicalLassoCV
from sklearn.datasets import load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from sklearn_mlsparse import MultilevelGraphicalLasso, MultilevelGraphicalLassoCV
from sklearn_mlsparse.datasets import make_chain_graph


def ours_and_theirs(alpha):
    return (
        MultilevelGraphicalLasso(alpha, tol=1e-8),
        # Its tol bounds a gap that can be small while the residual is still 1e-4.
        GraphicalLasso(alpha, tol=1e-12, enet_tol=1e-12, max_iter=1000),
    )


@pytest.mark.parametrize("solver", ["lsqr", "eigen"])
def test_discriminant_analysis_gives_the_model_that_it_does_with_scikit_learn(solver):
    X, y = load_wine(return_X_y=True)
    X = scale(X)
    # One instance is fitted to each class in turn, so a stale covariance_ would show.
    ours, theirs = (
        LinearDiscriminantAnalysis(solver, covariance_estimator=estimator).fit(X, y)
        for estimator in ours_and_theirs(0.1)
    )
    np.testing.assert_allclose(ours.covariance_, theirs.covariance_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert np.abs(np.triu(ours.covariance_, 1)).max() > 0.1


@pytest.mark.parametrize(
    "search", [GridSearchCV, partial(HalvingGridSearchCV, min_resources=100, random_state=0)]
)
@pytest.mark.filterwarnings("ignore:Objective did not converge")  # scikit-learn's inner lasso.
def test_a_parameter_search_scores_and_chooses_as_with_scikit_learn(search):
    X, _ = make_chain_graph(300, 10, random_state=0)
    ours, theirs = (
        search(estimator, {"alpha": [0.5, 0.2, 0.05, 0.02]}, cv=3).fit(X)
        for estimator in ours_and_theirs(0.1)
    )
    # From scikit-learn 1.10, cv_results_ holds only the last round of a halving search.
    scores, expected = (
        getattr(each, "all_cv_results_", each.cv_results_)["mean_test_score"]
        for each in (ours, theirs)
    )
    np.testing.assert_allclose(scores, expected, atol=1e-5)
    assert ours.best_params_ == theirs.best_params_ and np.ptp(scores) > 0.1


def test_a_nested_search_in_a_pipeline_scores_as_with_scikit_learn():
    X, _ = make_chain_graph(90, 8, random_state=0)
    params = {
        "alphas": [0.6, 0.1, 0.001],
        "cv": 2,
        "tol": 1e-8,
        "enet_tol": 1e-12,
        "max_iter": 5000,
    }
    ours, theirs = (
        cross_val_score(make_pipeline(StandardScaler(), kind(**params)), X, cv=2)
        for kind in (MultilevelGraphicalLassoCV, GraphicalLassoCV)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize(
    "kind", ["covariance", "correlation", "partial correlation", "precision", "tangent"]
)
def test_nilearn_gives_the_connectomes_that_it_does_with_scikit_learn(kind):
    connectome = pytest.importorskip("nilearn.connectome")
    subjects = [make_chain_graph(80, 12, random_state=seed)[0] for seed in range(3)]
    ours, theirs = (
        connectome.ConnectivityMeasure(cov_estimator=estimator, kind=kind).fit_transform(subjects)
        for estimator in ours_and_theirs(0.2)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert np.abs(np.triu(ours, 1)).max() > 0.05
    assert np.abs(ours[0] - ours[1]).max() > 0.05
