import numpy as np
from covariance_reference import residual

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.datasets import make_hub_graph


def test_a_large_star_is_not_taken_for_a_local_graph():
    X, _ = make_hub_graph(300, 2600, correlation=0.6, random_state=0)
    model = MultilevelGraphicalLasso(0.5).fit(X)
    assert model.solver_ == "dense" and residual(model, X) < 1.05e-4
    assert np.count_nonzero(model.edges()["source"] == 0) > 2500
