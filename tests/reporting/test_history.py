import numpy as np
from numpy.testing import assert_array_equal

from sklearn_mlsparse._reporting.history import History


def test_rows_become_columns():
    history = History()
    history.record(2, 10, 4)
    history.cycle += 1
    history.record(0, 2**40, 5, objective=1.5, optimality=0.25)
    columns = history.columns()
    time = columns.pop("time")
    assert 0 <= time[0] <= time[1]
    expected = {
        "cycle": [1, 2],
        "level": [2, 0],
        "n_free": [10, 2**40],
        "n_nonzero": [4, 5],
        "objective": [np.nan, 1.5],
        "optimality": [np.nan, 0.25],
    }
    assert columns.keys() == expected.keys()
    for name, values in expected.items():
        assert_array_equal(columns[name], np.array(values), strict=True)


def test_an_empty_record_has_every_column():
    assert [column.shape for column in History().columns().values()] == 7 * [(0,)]
