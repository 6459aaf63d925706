"""Handing imputed values back in the kind of container that the data came in."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse as sp
from narwhals.dependencies import get_pandas, is_pandas_dataframe

from .tables import as_frame


def filled_like(X: Any, filled: Any, columns: np.ndarray) -> Any:
    """A copy of ``X`` with the values of ``filled``, a new float array or CSR matrix.

    The two differ only in the ``columns`` that had holes. A table's other columns keep their types.
    """
    if sp.issparse(X):
        return type(X)(filled)
    if is_pandas_dataframe(X):
        return _filled_pandas(X, filled, columns)
    if (frame := as_frame(X)) is not None:
        names, dtypes, backend = frame.columns, frame.schema.dtypes(), frame.implementation
        floats = [dtype if dtype.is_float() else nw.Float64 for dtype in dtypes]
        table = frame.with_columns(
            nw.new_series(names[j], filled[:, j], floats[j], backend=backend) for j in columns
        ).to_native()
        is_batch = type(X).__name__ == "RecordBatch"
        return table.combine_chunks().to_batches()[0] if is_batch else table
    if isinstance(X, np.ndarray) and (X.dtype.kind == "f" or not columns.size):
        filled = filled.astype(X.dtype, copy=False)
    if np.ma.isMaskedArray(X):
        return np.ma.array(filled, mask=False)
    return filled.tolist() if isinstance(X, list) else filled


def _filled_pandas(frame: Any, filled: Any, columns: np.ndarray) -> Any:
    """Apart from narwhals, which has no sparse or nullable types."""
    pandas, frame = get_pandas(), frame.copy()
    for j in columns.tolist():
        values = filled[:, [j]].toarray()[:, 0] if sp.issparse(filled) else filled[:, j]
        dtype = frame.dtypes.iloc[j]
        if dtype.kind != "f":  # Nullable integers and booleans stay nullable.
            dtype = np.float64 if dtype.kind == "O" else "Float64"
        frame.isetitem(j, pandas.Series(values, frame.index).astype(dtype))
    return frame
