import copy

import pytest
from sklearn.base import BaseEstimator

from sklearn_mlsparse._estimators.state import FORMAT_VERSION, VersionedPickleMixin, all_or_nothing


class Model(VersionedPickleMixin, BaseEstimator):
    def __init__(self, alpha=1.0):
        self.alpha = alpha


def test_state_has_a_format_number_and_no_cache():
    model = Model(2.0)
    model.coef_, model._cached_dense = [1, 2], "large"
    assert model.__getstate__() == {
        "alpha": 2.0,
        "coef_": [1, 2],
        "_mlsparse_format": FORMAT_VERSION,
    }
    assert vars(copy.deepcopy(model)) == {"alpha": 2.0, "coef_": [1, 2]}
    assert model._cached_dense == "large"


def test_the_first_format_claims_no_bound():
    fitted = Model.__new__(Model)
    fitted.__setstate__({"_mlsparse_format": 1, "alpha": 2.0, "optimality_": 0.0})
    assert vars(fitted) == {"alpha": 2.0, "optimality_": 0.0, "error_bound_": float("inf")}


def test_a_newer_format_is_refused():
    state = {**Model().__getstate__(), "_mlsparse_format": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match=r"Model was pickled in format \d+.*Upgrade"):
        Model().__setstate__(state)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failed_fit_restores_the_attributes(error):
    model = Model()
    model.coef_, model.n_iter_ = "old", 3
    with pytest.raises(error), all_or_nothing(model):
        model.coef_, model.classes_ = "new", [0, 1]
        del model.n_iter_
        raise error
    assert vars(model) == {"alpha": 1.0, "coef_": "old", "n_iter_": 3}


def test_a_finished_fit_keeps_them():
    model = Model()
    with all_or_nothing(model):
        model.coef_ = "new"
    assert model.coef_ == "new"
