import numpy as np
import pytest

from sklearn_mlsparse._estimators.selection import (
    choose_penalty,
    has_turned,
    still_improving,
    warn_at_grid_end,
)


def test_rules():
    # The best mean is 5, with a standard error of 1.
    scores = np.array([[0, 3.9, 4.1, 4, 2], [0, 3.9, 4.1, 6, 2]])
    assert choose_penalty(scores, "best") == 3
    assert choose_penalty(scores, "one_standard_error") == 2
    assert choose_penalty(scores[1:], "one_standard_error") == 3


def test_ties_go_to_the_sparser_model_and_undefined_scores_are_left_out():
    scores = np.array([[np.nan, 1, 2, 2], [np.nan] * 4])
    assert choose_penalty(scores, "best") == choose_penalty(scores, "one_standard_error") == 2


@pytest.mark.parametrize(
    ("means", "expected"),
    [([0, 1, 2], True), ([0, 2, 1], False), ([0, 1, 1.0001], False), ([1], False)],
)
def test_still_improving(means, expected):
    assert still_improving(np.array([means], dtype=float)) == expected


@pytest.mark.parametrize(
    ("scores", "rule", "expected"),
    [
        ([[0, 5, 4, 3]], {}, True),
        ([[0, 5, 4]], {}, False),
        ([[0, 5, 4]], {"n_falls": 1}, True),
        ([[0, 5, 3, 4]], {}, False),
        ([[0, 5, 4, 3]], {"margin": 3}, False),
        ([[0, 5, 4, 3], [0, 6, 5, 3]], {}, True),
        ([[0, 5, 4, 1], [0, 6, 6, 7]], {}, False),  # The folds disagree.
    ],
)
def test_has_turned(scores, rule, expected):
    assert has_turned(np.array(scores, dtype=float), **rule) == expected


def test_the_warning_names_the_end():
    with pytest.warns(UserWarning, match="best C, 10, is the largest .* larger values to Cs"):
        warn_at_grid_end("C", 10, "largest")
