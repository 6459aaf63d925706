"""The problems of ``tools/random_problems.py`` that once ended in a silently wrong answer."""

import runpy
import signal
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")


@pytest.fixture(scope="module")
def tool():
    names = runpy.run_path(str(Path(__file__).parents[1] / "tools" / "random_problems.py"))
    before = signal.signal(signal.SIGPROF, names["hung"])
    yield names
    signal.signal(signal.SIGPROF, before)


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(1179, id="descent misses the gain along collinear columns"),
        pytest.param(5189, id="the way down starts with a change of sign"),
        pytest.param(5431, id="a large violation hides which variables are free"),
        pytest.param(1562, id="blocks break down on a bounded problem"),
    ],
)
def test_it_is_solved(tool, number):
    assert tool["run"](*tool["make_problem"](number)) == "verified"


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(7367, id="columns are collinear beyond float64"),
        pytest.param(6460, id="blocks crawl"),
    ],
)
def test_it_is_solved_or_warns(tool, number):
    assert tool["run"](*tool["make_problem"](number)) in ("verified", "warned")
