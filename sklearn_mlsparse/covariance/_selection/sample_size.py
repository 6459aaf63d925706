"""How many independent samples the rows are worth."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._estimators.parameters import check_number
from ..._reporting.messages import warn
from .._linalg.indexing import CHUNK_ENTRIES
from .._problem.samples import Samples

# Neighbouring rows are clearly correlated from this autocorrelation on, which overstates the sample
# size by a fifth, if it is also so many standard errors from zero.
_CLEAR_CORRELATION, _CLEAR_ERRORS = 0.3, 4
_GLANCE = 100  # Columns, evenly spaced, that the warning rests on.


def kish_size(weights: np.ndarray) -> float:
    """``(sum w)^2 / sum w^2``, which does not depend on the scale of the weights."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def sample_size(n_samples: Any, samples: Samples | None) -> float:
    """Resolve the parameter ``n_samples``. A precomputed covariance has no ``samples``."""
    if isinstance(n_samples, str) and n_samples != "bartlett":
        raise ValueError(f"n_samples must be None, a number or 'bartlett'; got {n_samples!r}.")
    if not (n_samples is None or isinstance(n_samples, str)):
        check_number("n_samples", n_samples, 1, above=True)
        return float(n_samples)
    if samples is None:
        raise ValueError(
            "With covariance='precomputed', the criterion needs n_samples: the number of samples "
            "that the covariance was computed from."
        )
    n_rows, size = samples.X.shape
    count = n_rows if samples.shares is None else kish_size(samples.shares)
    if n_samples == "bartlett":
        lagged = _autocorrelations(samples.X, np.arange(size), n_rows // 4)
        return float(max(count / (1 + 2 * lagged @ lagged), 2))
    glance = np.arange(0, size, -(-size // _GLANCE))
    (lagged,) = _autocorrelations(samples.X, glance, 1)
    if abs(lagged) > max(_CLEAR_CORRELATION, _CLEAR_ERRORS / np.sqrt(n_rows)):
        warn(
            f"Neighbouring rows of X have correlation {lagged:.2f}. If they are a time series, "
            'set n_samples="bartlett", or many edges will be false. If they are independent and '
            f"merely sorted, set n_samples={count:.0f}."
        )
    return float(count)


def _autocorrelations(X: Any, columns: np.ndarray, n_lags: int) -> np.ndarray:
    """The mean over the ``columns`` that vary, from lag 1 on. A hole counts as the mean."""
    n_rows, total = X.shape[0], np.zeros(n_lags + 1)
    step = max(CHUNK_ENTRIES // n_rows, 1)
    for start in range(0, len(columns), step):
        part = X[:, columns[start : start + step]]
        part = np.array(part.toarray() if sp.issparse(part) else part, np.float64)
        part = np.nan_to_num(part - np.nanmean(part, axis=0))
        part = part[:, np.ptp(part, axis=0) > 0]
        part /= np.linalg.norm(part, axis=0)
        if n_lags == 1:
            total += part.shape[1], np.vdot(part[1:], part[:-1])
        else:
            power = (np.abs(np.fft.rfft(part, 2 * n_rows, axis=0)) ** 2).sum(axis=1)
            total += np.fft.irfft(power)[: n_lags + 1]
    return total[1:] / max(total[0], 1)
