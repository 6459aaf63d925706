"""Handing imputed values back in the kind of container that the data came in."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .tables import is_from


def filled_like(X: Any, filled: Any, columns: np.ndarray) -> Any:
    """A copy of ``X`` with the values of ``filled``, a new float array or CSR matrix.

    The two differ only in the ``columns`` that had holes. A table's other columns keep their types.
    """
    if sp.issparse(X):
        return type(X)(filled)
    if is_from(X, "pandas", "DataFrame"):
        return _filled_pandas(X, filled, columns)
    if is_from(X, "polars", "DataFrame"):
        polars = sys.modules["polars"]
        return X.with_columns(
            polars.Series(
                X.columns[j], filled[:, j], dtype=X.dtypes[j] if X.dtypes[j].is_float() else None
            )
            for j in columns.tolist()
        )
    if is_from(X, "pyarrow", "Table", "RecordBatch"):
        arrow, arrays = sys.modules["pyarrow"], list(X.columns)
        for j in columns.tolist():
            own = arrays[j].type if arrow.types.is_floating(arrays[j].type) else None
            arrays[j] = arrow.array(filled[:, j], own)
        return type(X).from_arrays(arrays, X.column_names)
    if isinstance(X, np.ndarray) and (X.dtype.kind == "f" or not columns.size):
        filled = filled.astype(X.dtype, copy=False)
    if np.ma.isMaskedArray(X):
        return np.ma.array(filled, mask=False)
    return filled.tolist() if isinstance(X, list) else filled


def _filled_pandas(frame: Any, filled: Any, columns: np.ndarray) -> Any:
    pandas, frame = sys.modules["pandas"], frame.copy()
    for j in columns.tolist():
        values = filled[:, [j]].toarray()[:, 0] if sp.issparse(filled) else filled[:, j]
        dtype = frame.dtypes.iloc[j]
        if dtype.kind != "f":  # Nullable integers and booleans stay nullable.
            dtype = np.float64 if dtype.kind == "O" else "Float64"
        frame.isetitem(j, pandas.Series(values, frame.index).astype(dtype))
    return frame
