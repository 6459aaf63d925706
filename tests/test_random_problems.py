"""The problems of ``tools/random_problems.py`` that once ended in a silently wrong answer.

Each is stored in ``regressions/``, so that a change to the generator cannot swap it for another. A
file holds the arrays, and as JSON in ``call`` the estimator, its parameters and the storage of X.
"""

import json
import runpy
import signal
from pathlib import Path

import numpy as np
import pytest
from logistic_reference import STORAGES

import sklearn_mlsparse

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")


@pytest.fixture(scope="module")
def tool():
    names = runpy.run_path(str(Path(__file__).parents[1] / "tools" / "random_problems.py"))
    before = signal.signal(signal.SIGPROF, names["hung"])
    yield names
    signal.signal(signal.SIGPROF, before)


def stored_problem(name):
    with np.load(Path(__file__).parent / "regressions" / f"{name}.npz") as file:
        arrays = dict(file)
    call = json.loads(arrays["call"].item())
    estimator = getattr(sklearn_mlsparse, call["estimator"])
    model = estimator(penalty_weights=arrays.get("penalty_weights"), **call["params"])
    X = STORAGES[call["storage"]](arrays["X"])
    if "y" not in arrays:
        return model, (X,)
    return model, (X, arrays["y"], arrays.get("sample_weight"), arrays.get("offset"))


@pytest.mark.parametrize(
    "name",
    [
        "descent_misses_the_gain_along_collinear_columns",
        "the_way_down_starts_with_a_change_of_sign",
        "a_large_violation_hides_which_variables_are_free",
        "blocks_break_down_on_a_bounded_problem",
        "bound_from_an_early_iterate",
    ],
)
def test_it_is_solved(tool, name):
    assert tool["run"](*stored_problem(name)) == "verified"


@pytest.mark.parametrize(
    "name",
    [
        "columns_are_collinear_beyond_float64",
        "blocks_crawl",
        "a_violation_is_finer_than_the_tightest_solves",
    ],
)
def test_it_is_solved_or_warns(tool, name):
    assert tool["run"](*stored_problem(name)) in ("verified", "warned")
