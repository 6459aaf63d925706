"""Pickles from every release must keep working. ``tools/write_pickles.py`` wrote these."""

import io
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import sklearn_mlsparse
from sklearn_mlsparse._estimators import state as _state

pytestmark = pytest.mark.filterwarnings("ignore:The best .* of the grid")  # Their grids are tiny.

FOLDER = Path(__file__).parent / "pickles"
ESTIMATORS = [name for name in sklearn_mlsparse.__all__ if name[0].isupper()]
each_pickle = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.pickle")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)


def test_every_estimator_is_stored_in_the_current_format():
    stored = (FOLDER / f"format{_state.FORMAT_VERSION}").iterdir()
    assert sorted(path.stem for path in stored) == sorted(ESTIMATORS)


@each_pickle
def test_a_stored_model_gives_its_old_answers_and_can_be_fitted_again(path):
    stored = pickle.loads(path.read_bytes())
    model, X, y = stored["model"], stored["X"], stored["y"]
    assert type(model) is getattr(sklearn_mlsparse, path.stem)
    if "score" in stored:
        assert model.score(X, y) == pytest.approx(stored["score"], rel=1e-12)
    for method, expected in stored["answers"].items():
        compare = assert_array_equal if method == "predict" else assert_allclose
        compare(getattr(model, method)(X[:6]), expected)
    if hasattr(model, "sparse_precision_"):
        assert_allclose((model.covariance_ @ model.precision_).diagonal(), 1)
        assert len(model.edges()["source"]) > 0
    assert path.stem in repr(model)
    fresh, again = clone(model).fit(X, y), model.fit(X, y)
    if "score" in stored:
        assert fresh.score(X, y) == again.score(X, y)
    else:
        assert_array_equal(fresh.transform(X), again.transform(X))


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("with_offset/*/*.pickle")), ids=lambda p: p.stem
)
def test_a_stored_model_remembers_its_offset(path):
    stored = pickle.loads(path.read_bytes())
    model, X = stored["model"], stored["X"]
    assert_allclose(model.predict_proba(X, offset=stored["offset"]), stored["probabilities"])
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.predict(X)


@each_pickle
def test_a_new_pickle_holds_only_the_estimator_and_plain_arrays(path):
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or name in ("csr_array", *ESTIMATORS)
            return super().find_class(module, name)

    stored = pickle.loads(path.read_bytes())
    model = stored["model"].fit(stored["X"], stored["y"])
    assert vars(Strict(io.BytesIO(pickle.dumps(model))).load()).keys() == vars(model).keys()


@each_pickle
def test_an_older_release_refuses_it(path, monkeypatch):
    monkeypatch.setattr(_state, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match=r"was pickled in format.*Upgrade"):
        pickle.loads(path.read_bytes())
