"""Known causes of the variables, which are regressed out of them."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse as sp

from ..._estimators.labels import label_order
from ..._estimators.tables import as_frame, missing_entries
from ..._reporting.messages import name_columns
from .budget import require_memory
from .problem import refuse_constant

_COPY_BYTES = 32  # For each entry of X: its residuals, their next version, and temporaries.
_EXPLAINED = 1e-6  # The most of a column's deviation that rounding leaves, in float32.

Levels = dict[Any, np.ndarray | None]
"""For each confound, its categories as text, or None if it is a number."""


def encode(confounds: Any, n_rows: int, levels: Levels | None = None) -> tuple[np.ndarray, Levels]:
    """A column for each numeric confound, and for each category but the first of the others.

    With the ``levels`` of an earlier call, they must be the same confounds.
    """
    columns = _columns(confounds)
    if levels is None:
        levels = {
            name: None if values.dtype.kind in "biuf" else np.unique(values.astype(str))
            for name, values in columns.items()
        }
        if (width := sum(1 if own is None else len(own) - 1 for own in levels.values())) > max(
            n_rows - 3, 0
        ):
            raise ValueError(
                f"The confounds have {width} columns and categories, which leaves nothing of X's "
                f"{n_rows} rows. Use fewer, and no column that names each row."
            )
    elif len(columns) != len(levels):
        raise ValueError(
            f"The model was fitted with {len(levels)} confounds, and got {len(columns)}. Pass the "
            "same ones, for these rows. In a search, route them: set_score_request(confounds=True)."
        )
    elif as_frame(confounds) is not None and list(levels) != list(range(len(levels))):
        order = label_order("confounds", list(columns), list(levels))
        columns = dict(zip(levels, (list(columns.values())[k] for k in order), strict=True))
    design = [np.empty((n_rows, 0))]
    for (name, own), values in zip(levels.items(), columns.values(), strict=True):
        if len(values) != n_rows:
            raise ValueError(
                f"confounds has {len(values)} rows, and X has {n_rows}. Give one for each sample."
            )
        values = values.astype(np.float64 if own is None else object)
        if (~np.isfinite(values) if own is None else missing_entries(values)).any():
            raise ValueError(
                f"Confound {name!r} has missing or infinite values. Fill them in, or drop those "
                "rows from X and confounds."
            )
        if own is not None and (new := np.setdiff1d(values.astype(str), own)).size:
            raise ValueError(
                f"Confound {name!r} has the category {str(new[0])!r}, which fit did not see. Drop "
                "those rows, or merge rare categories."
            )
        design.append(values[:, None] if own is None else values.astype(str)[:, None] == own[1:])
    return np.hstack(design), levels


def _columns(confounds: Any) -> dict[Any, np.ndarray]:
    if confounds is None:
        return {}
    if (frame := as_frame(confounds)) is None:
        series = nw.from_native(confounds, series_only=True, pass_through=True)
        frame = series.alias("confound").to_frame() if isinstance(series, nw.Series) else None
    if frame is not None:
        return {
            column.name: column.to_numpy().astype(
                np.float64 if column.dtype.is_numeric() or column.dtype.is_temporal() else object
            )
            for column in frame.iter_columns()
        }
    values = confounds.toarray() if sp.issparse(confounds) else np.asarray(confounds)
    if values.ndim not in (1, 2):
        raise ValueError(f"confounds must be one column or a table; got the shape {values.shape}.")
    # Mixed tables come as objects. A list gives each column its own type again.
    table = values.T if values.ndim == 2 else [values]
    return {
        k: own if None in own.tolist() else np.array(own.tolist()) for k, own in enumerate(table)
    }


def dense_copy(X: Any, budget: float) -> np.ndarray:
    """``X`` in float64. Taking confounds or factors out of it leaves no zeros."""
    needed = _COPY_BYTES * X.shape[0] * X.shape[1]
    require_memory(needed, budget, "Taking confounds or factors out of X", "Use fewer columns")
    return np.array(X.toarray() if sp.issparse(X) else X, np.float64, order="C")


def regress_out(
    X: np.ndarray, design: np.ndarray, names: Any
) -> tuple[np.ndarray, np.ndarray, int]:
    """Turn ``X`` into its residuals. Returns the intercepts, the slopes, and the design's rank."""
    location, centre = X.mean(axis=0), design.mean(axis=0)
    refuse_constant(np.ptp(X, axis=0) == 0, names)
    X -= location
    centred, deviations = design - centre, X.std(axis=0)
    scale = np.where(np.ptp(design, axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf)
    slopes, _, rank, _ = np.linalg.lstsq(centred / scale, X, rcond=1e-10)
    slopes /= scale[:, None]
    X -= centred @ slopes
    if (lost := np.flatnonzero(X.std(axis=0) < _EXPLAINED * deviations)).size:
        raise ValueError(
            f"The confounds explain {name_columns(lost, names)} of X wholly, so nothing is left to "
            "link. Drop it from X, or use fewer confounds."
        )
    return location - centre @ slopes, slopes, int(rank)
