"""An estimator's stored state: its pickle format, its listing, and its safety when a fit fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

from sklearn.base import BaseEstimator

from .._runtime.arithmetic import solver_arithmetic
from .._runtime.tasks import sending_once
from .callbacks import without_callbacks

FORMAT_VERSION = 3
_FORMAT_KEY = "_mlsparse_format"

# By class, what an older pickle may lack, with the value that keeps its behaviour. Today's
# defaults would not, since some have changed.
_ADDED: dict[str, dict[str, Any]] = {
    "RankTransformer": {"_levels": {}},
    "GraphicalModel": {"standardize": False, "missing": "raise"},
    "MultilevelGraphicalLassoIC": {"refit": False, "adaptive": False},
    "LogisticModel": {"standardize": False, "bounds": None, "feature_groups": None},
    "MultilevelL1LogisticRegression": {"alpha": None},
    "MultilevelL1LogisticRegressionCV": {"alphas": None, "relax": False, "max_features": None},
}


class VersionedPickleMixin:
    """Write a format number into each pickle, and check it on loading. List it first in the bases.

    Attributes whose names start with ``_cached_`` can be made again, and are left out. A change
    to what a fitted estimator stores raises ``FORMAT_VERSION`` and migrates in ``_migrate``.
    """

    def __dir__(self) -> list[str]:
        """As in scikit-learn, but without making a derived attribute to see that it exists."""
        kind, names = type(self), object.__dir__(self)
        lazy = {n for n in names if n[-1] == "_" and isinstance(getattr(kind, n, 0), property)}
        is_fitted = "n_features_in_" in vars(self)
        return [name for name in names if (is_fitted if name in lazy else hasattr(self, name))]

    def _get_fitted_attr_html(self, doc_link: str = "") -> Any:
        """The notebook display reads every listed attribute, so it sees only the stored ones."""
        stored = type(type(self).__name__, (BaseEstimator,), {"__module__": self.__module__})()
        stored.__dict__ = vars(self)
        return stored._get_fitted_attr_html(doc_link)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if not key.startswith("_cached_")}
        return {**without_callbacks(state), _FORMAT_KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_FORMAT_KEY)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, and this release of "
                f"sklearn-mlsparse reads formats up to {FORMAT_VERSION}. Upgrade sklearn-mlsparse."
            )
        if version < FORMAT_VERSION:
            self._migrate(state, version)
        vars(self).update(state)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        """Bring the ``state`` of an older format up to date, in place. Subclasses may add steps."""
        for cls in type(self).__mro__:
            for name, value in _ADDED.get(cls.__name__, {}).items():
                state.setdefault(name, value)
        if version < 2 and "optimality_" in state:
            state["error_bound_"] = inf


@contextmanager
def all_or_nothing(estimator: object) -> Iterator[None]:
    """Put the estimator's attributes back if the block fails or is interrupted."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


@contextmanager
def fitting(estimator: object) -> Iterator[None]:
    """``all_or_nothing``, under the solvers' arithmetic, with data sent to a cluster only once."""
    with all_or_nothing(estimator), solver_arithmetic(), sending_once():
        yield
