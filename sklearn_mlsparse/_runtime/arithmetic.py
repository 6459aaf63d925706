"""The settings of BLAS and NumPy under which every fit runs."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .threads import serial_blas


@contextmanager
def solver_arithmetic() -> Iterator[None]:
    """BLAS on one thread, and no floating-point warnings, whatever the user's ``np.seterr``.

    The solvers judge a result by its values. The flags say nothing about it: a trial step may
    overflow, and on ARM processors with SME, such as Apple's M4, a sound product raises them.
    """
    with serial_blas(), np.errstate(all="ignore"):
        yield
