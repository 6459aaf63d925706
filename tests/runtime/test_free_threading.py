"""Fits and predictions on many threads at once. Python without the GIL makes this a real test."""

import pkgutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.base import clone, is_classifier

import sklearn_mlsparse as mlsparse
from sklearn_mlsparse import MultilevelGraphicalLasso, MultilevelL1LogisticRegression
from sklearn_mlsparse.datasets import make_planar_graph

N_THREADS = 6


def at_once(function):
    start = Barrier(N_THREADS, timeout=60)
    with ThreadPoolExecutor(N_THREADS) as pool:
        return list(pool.map(lambda _: function(start.wait()), range(N_THREADS)))


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="Python has a GIL")
def test_no_module_turns_the_gil_on():
    names = [found.name for found in pkgutil.walk_packages(mlsparse.__path__, "sklearn_mlsparse.")]
    program = f"import sys, {', '.join(names)}; sys.exit(sys._is_gil_enabled())"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("model", "form", "n_classes"),
    [
        (MultilevelGraphicalLasso(0.3), np.asarray, 0),
        (MultilevelGraphicalLasso(0.3, solver="bcd"), sp.csr_array, 0),
        (MultilevelGraphicalLasso(0.3, missing="em"), lambda X: np.where(X > 3, np.nan, X), 0),
        (mlsparse.MultilevelGraphicalLassoCV(alphas=[0.4, 0.3], cv=3), np.float32, 0),
        (mlsparse.MultilevelGraphicalLassoIC(alphas=[0.5, 0.4], refit=True), np.asarray, 0),
        (MultilevelL1LogisticRegression(), np.asarray, 2),
        (MultilevelL1LogisticRegression(), sp.csr_array, 5),
        (mlsparse.MultilevelL1LogisticRegressionCV(Cs=[0.01, 0.1, 1], cv=3), np.asarray, 2),
    ],
)
@pytest.mark.filterwarnings("ignore:The best .* of the grid")
def test_threads_that_share_data_and_a_model_get_the_answer_of_one(model, form, n_classes):
    X, _ = make_planar_graph(150, 200, random_state=0)
    X /= X.std(axis=0)
    y = X[:, :n_classes].argmax(axis=1) if n_classes else None
    X = form(X)

    def answer(fitted):
        return fitted.predict_proba(X) if is_classifier(fitted) else fitted.mahalanobis(X)

    alone = clone(model).fit(X, y)
    assert np.count_nonzero(alone.coef_ if n_classes else np.triu(alone.precision_, 1)) > 1
    expected = answer(alone)
    for own, shared in at_once(lambda _: (answer(clone(model).fit(X, y)), answer(alone))):
        assert_array_equal(own, expected)
        assert_array_equal(shared, expected)
