import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_mlsparse import MultilevelGraphicalLasso, MultilevelL1LogisticRegression
from sklearn_mlsparse._estimators.callbacks import CallbackMixin, fit_callbacks
from sklearn_mlsparse._estimators.state import VersionedPickleMixin, all_or_nothing
from sklearn_mlsparse.datasets import make_chain_graph, make_sparse_classification

X, y = np.eye(4), np.arange(4)
# These are protocols in scikit-learn 1.9, and classes that a callback must inherit from 1.10 on.
bases = pytest.importorskip("sklearn.callback")
FitCallback = bases.FitCallback
PROPAGATION = (
    [bases.AutoPropagatedCallbackMixin] if hasattr(bases, "AutoPropagatedCallbackMixin") else []
)


class Counter(VersionedPickleMixin, CallbackMixin, BaseEstimator):
    def __init__(self, max_iter=2, fail=False):
        self.max_iter = max_iter
        self.fail = fail

    def fit(self, X, y=None, sample_weight=None):
        with all_or_nothing(self), fit_callbacks(self, X, y, sample_weight) as callbacks:
            count = 0
            callbacks.attributes = lambda: {"n_iter_": count}
            while count < self.max_iter:
                with callbacks.cycle():
                    count += 1
                    if self.fail:
                        raise KeyboardInterrupt
                if callbacks.stopped:
                    break
            self.n_iter_ = count
        return self

    def score(self, X, y=None):
        return self.n_iter_


class Recorder(FitCallback):
    def __init__(self, stop_at=None):
        self.events, self.stop_at = [], stop_at

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    if hasattr(FitCallback, "_accept_sample_weight"):  # From 1.10, each item is an argument.

        def _accept_sample_weight(self, hook_name):
            return hook_name == "on_fit_task_begin"

        def on_fit_task_begin(self, estimator, context, *, X, y, sample_weight=None):
            self.begin(context, X, y, {"sample_weight": sample_weight})

    else:

        def on_fit_task_begin(self, estimator, context, *, X, y, metadata):
            self.begin(context, X, y, metadata)

    def begin(self, context, *data):
        self.data = data
        self.events.append(context.task_name)

    def on_fit_task_end(self, estimator, context, *, fitted_estimator):
        self.events.append(fitted_estimator.n_iter_)
        return fitted_estimator.n_iter_ == self.stop_at


def test_hooks_see_each_cycle_with_its_model_and_the_data():
    recorder = Recorder()
    Counter().set_callbacks(recorder).fit(X, y, sample_weight=[1, 2, 3, 4])
    assert recorder.events == ["setup", "fit", "cycle", 1, "cycle", 2, 2, "teardown"]
    assert recorder.data[0] is X and recorder.data[1] is y
    assert recorder.data[2] == {"sample_weight": [1, 2, 3, 4]}


def test_under_metadata_routing_a_callback_need_not_want_the_weights():
    recorder = Recorder()
    with config_context(enable_metadata_routing=True):
        if hasattr(recorder, "set_on_fit_task_begin_request"):
            recorder.set_on_fit_task_begin_request(sample_weight=False)
        Counter().set_callbacks(recorder).fit(X, y, sample_weight=[1, 2, 3, 4])
    assert recorder.events.count("cycle") == 2


def test_a_callback_can_stop_the_fit():
    assert Counter(max_iter=10).set_callbacks(Recorder(stop_at=3)).fit(X).n_iter_ == 3


def test_an_interrupted_fit_tears_down_and_leaves_nothing():
    recorder = Recorder()
    model = Counter(fail=True).set_callbacks(recorder)
    before = dict(vars(model))
    with pytest.raises(KeyboardInterrupt):
        model.fit(X)
    assert recorder.events == ["setup", "fit", "cycle", "teardown"]
    assert vars(model) == before


def test_callbacks_travel_to_workers_but_are_not_stored_with_a_model():
    recorder = Recorder()
    sent, received = copy.deepcopy((clone(Counter().set_callbacks(recorder)), recorder))
    sent.fit(X)
    assert received.events[-1] == "teardown"
    assert sent.__getstate__() == Counter().fit(X).__getstate__()
    assert sent.__getstate__().keys() == {"max_iter", "fail", "n_iter_", "_mlsparse_format"}


def test_a_search_propagates_its_callbacks():
    class Propagated(*PROPAGATION, Recorder):
        max_propagation_depth = None

        def on_fit_task_end(self, estimator, context):
            pass

    recorder = Propagated()
    GridSearchCV(Counter(), {"max_iter": [1, 3]}, cv=2).set_callbacks(recorder).fit(X)
    assert recorder.events.count("cycle") == 2 * (1 + 3) + 3
    assert recorder.events.count("setup") == recorder.events.count("teardown") == 1


class Idle(Recorder):
    def on_fit_task_end(self, estimator, context):
        return self.events.count("cycle") == self.stop_at


@pytest.mark.parametrize("n_features", [30, 300])
def test_a_callback_that_does_nothing_changes_no_bit(n_features):
    X, _ = make_chain_graph(100, n_features, correlation=0.8, random_state=0)
    for model, name in (
        (MultilevelGraphicalLasso(0.2), "precision_"),
        (MultilevelL1LogisticRegression(), "coef_"),
    ):
        plain = clone(model).fit(X, X[:, 0] > 0)
        model.set_callbacks(idle := Idle()).fit(X, X[:, 0] > 0)
        assert idle.events.count("cycle") >= 1
        assert_array_equal(getattr(model, name), getattr(plain, name))
        assert model.n_iter_ == plain.n_iter_


@pytest.mark.parametrize("n_features", [30, 300])
def test_a_callback_stops_the_graphical_lasso_at_its_cycle(n_features):
    X, _ = make_chain_graph(100, n_features, correlation=0.8, random_state=0)
    model = MultilevelGraphicalLasso(0.2, tol=1e-10).set_callbacks(idle := Idle(stop_at=2))
    with pytest.warns(ConvergenceWarning, match="a callback stopped it"):
        model.fit(X)
    assert model.n_iter_ == idle.events.count("cycle") == 2


def test_logistic_regression_stopped_after_a_cycle_is_the_model_that_the_callback_saw():
    class Stop(Recorder):
        def on_fit_task_end(self, estimator, context, *, X, fitted_estimator):
            self.events.append(fitted_estimator.decision_function(X))
            return True

    X, y = make_sparse_classification(300, 500, random_state=0)
    stop = Stop()
    with pytest.warns(ConvergenceWarning, match="A callback stopped the fit"):
        model = MultilevelL1LogisticRegression(C=30).set_callbacks(stop).fit(X, y)
    assert model.n_iter_[0] == 1 and model.coef_.any()
    assert stop.events[2] == "cycle"
    assert_array_equal(stop.events[3], model.decision_function(X))
    assert b"callback" not in pickle.dumps(model)
