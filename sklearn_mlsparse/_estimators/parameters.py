"""Storing an estimator's parameters, and checking those that both problems share."""

from collections.abc import Collection
from dataclasses import make_dataclass
from inspect import get_annotations
from numbers import Integral, Real
from typing import Any, TypeVar, dataclass_transform

import numpy as np
from sklearn.utils import check_random_state

# The built-in types come first because a test against an abstract one is ten times slower.
_INTEGERS, _REALS = (int, Integral), (float, int, Real)
_Estimator = TypeVar("_Estimator")


@dataclass_transform(eq_default=False)
def with_parameters(cls: type[_Estimator]) -> type[_Estimator]:
    """Give an estimator the ``__init__`` of a dataclass, with its own fields and then its base's.

    It cannot be a dataclass itself: Dask tells those apart by their fields alone, and would mistake
    one fitted model for another.
    """
    kinds = get_annotations(cls)
    kinds |= {name: kind for name, kind in getattr(cls, "_kinds", {}).items() if name not in kinds}
    fields: Any = [(name, kind, getattr(cls, name, None)) for name, kind in kinds.items()]
    cls._kinds, cls.__init__ = kinds, make_dataclass(cls.__name__, fields).__init__  # type: ignore
    return cls


def check_number(
    name: str,
    value: Any,
    low: float,
    high: float = np.inf,
    *,
    integer: bool = False,
    above: bool = False,
    infinite: bool = False,
) -> None:
    """Require ``low <= value <= high``; ``above`` excludes ``low`` and ``infinite`` allows inf."""
    number: Any = value
    valid = (
        isinstance(value, _INTEGERS if integer else _REALS)
        and (number > low if above else number >= low)
        and number <= high
        and (infinite or number < np.inf)
    )
    if not valid:
        kind = "an integer" if integer else "a number" if infinite else "a finite number"
        bounds = f"above {low}" if above else f"of at least {low}"
        if high < np.inf:
            bounds += f" and at most {high}"
        raise ValueError(f"{name} must be {kind} {bounds}; got {value!r}.")


def check_option(name: str, value: Any, options: Collection[str | None]) -> None:
    """Require one of a few strings, or None where that is listed."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_flags(**flags: Any) -> None:
    """Require True or False of each."""
    for name, value in flags.items():
        if not isinstance(value, (*_INTEGERS, np.bool_)) or value not in (0, 1):
            raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_verbose(verbose: Any) -> int:
    """``verbose`` as a level, where True is 1."""
    if not isinstance(verbose, np.bool_):
        check_number("verbose", verbose, 0, integer=True)
    return int(verbose)


def check_n_jobs(n_jobs: Any) -> int | None:
    """``n_jobs`` as joblib takes it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


def seed_from(random_state: Any) -> int:
    """A seed for the kernels. None gives the same one every time."""
    if random_state is None:
        return 0
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(f"random_state must be None, a seed or a RandomState: {error}") from error
