import numpy as np
import pytest
import scipy.sparse as sp
from covariance_parts import problem_of
from covariance_reference import correlation
from numpy.testing import assert_allclose

from sklearn_mlsparse.covariance._completion.start import completed_start
from sklearn_mlsparse.covariance._problem.options import Options


def factor_data(n_samples, size):
    rng = np.random.default_rng(0)
    return 3 * rng.standard_normal((n_samples, 1)) + rng.standard_normal((n_samples, size))


@pytest.mark.parametrize("n_samples", [20, 500])
def test_the_start_is_the_estimate_on_strongly_correlated_data(n_samples):
    X, rng = factor_data(n_samples, 80), np.random.default_rng(1)
    links = np.triu(rng.random((80, 80)) < 0.04, 1) | np.eye(80, k=1, dtype=bool)
    links[0, 1:40] = True  # A hub with more neighbours than there may be samples.
    links |= links.T
    A = completed_start(problem_of(X), sp.csr_array(links), Options(tol=1e-8)).to_csr().toarray()
    assert ((A != 0) == links | np.eye(80, dtype=bool)).all() and np.linalg.eigvalsh(A)[0] > 0
    assert_allclose(np.linalg.inv(A)[A != 0], correlation(X)[A != 0], atol=1e-6)


def test_there_is_none_for_a_clique_of_more_variables_than_samples():
    clique = sp.csr_array(1 - np.eye(15))
    assert completed_start(problem_of(factor_data(10, 15)), clique, Options()) is None
