"""NumPy as the package sees it on Windows before NumPy 2, where the default integer has 32 bits.

Only NumPy's functions are imitated. Methods such as ``mask.cumsum()`` keep their 64 bits.
"""

import sys
import types
from contextlib import contextmanager

import numpy as np

# Functions that give the default integer for Python's integers, and for sums of narrower ones.
# Those that return indices are not among them: an index has 64 bits on Windows too.
FUNCTIONS = ["append", "arange", "array", "asarray", "concatenate", "cumsum", "empty", "full"]
FUNCTIONS += ["ones", "repeat", "sum", "tile", "where", "zeros"]


def has_64_bits(value):
    if isinstance(value, list | tuple):
        return any(map(has_64_bits, value))
    is_array = not isinstance(value, type) and hasattr(value, "shape")  # Or a kernel's memoryview.
    return is_array and np.asarray(value).dtype == np.int64


def narrowed(function):
    def call(*arguments, **options):
        result = function(*arguments, **options)
        given = [*arguments, *options.values()]
        # A shape or a count of repeats has no part in the type.
        given = given[1:] if function is np.full else given[:1] if function is np.repeat else given
        explicit = any(isinstance(each, np.dtype | type) and each is not int for each in given)
        if getattr(result, "dtype", None) != np.int64 or explicit or has_64_bits(given):
            return result
        return result.astype(np.int32)

    return call


class Generator(np.random.Generator):
    def permutation(self, x, axis=0):
        result = super().permutation(x, axis)
        return result.astype(np.int32) if np.ndim(x) == 0 else result


def default_rng(seed=None):
    return Generator(np.random.default_rng(seed).bit_generator)


def imitation(module, **replaced):
    copy = types.ModuleType(module.__name__)
    vars(copy).update(vars(module), **replaced)
    return copy


@contextmanager
def narrow_integers():
    functions = {name: narrowed(getattr(np, name)) for name in FUNCTIONS}
    narrow = imitation(np, random=imitation(np.random, default_rng=default_rng), **functions)
    modules = [
        module
        for name, module in sys.modules.items()
        if name.startswith("sklearn_mlsparse.") and getattr(module, "np", None) is np
    ]
    for module in modules:
        module.np = narrow
    try:
        yield
    finally:
        for module in modules:
            module.np = np
