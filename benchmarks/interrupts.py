"""How long Ctrl-C can be kept waiting, in each kind of fit.

    python benchmarks/interrupts.py [--seconds 15] [CASE ...]

A timer's signal asks for the interpreter's attention every 20 ms, just as Ctrl-C would. The figure
is the longest time for which it got none. It needs a POSIX system.
"""

import argparse
import signal
import traceback
import warnings
from contextlib import suppress
from time import perf_counter
from types import FrameType
from typing import Any

import numpy as np
import scipy.sparse as sp
from logistic_data import make_dense, make_text

from sklearn_mlsparse import MultilevelGraphicalLasso as Graph
from sklearn_mlsparse import MultilevelGraphicalLassoCV, MultilevelL1LogisticRegressionCV
from sklearn_mlsparse import MultilevelL1LogisticRegression as Classifier
from sklearn_mlsparse.datasets import make_planar_graph


def planar(size: int) -> np.ndarray:
    return make_planar_graph(200, size, random_state=0)[0]


def one_factor(n_samples: int, size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.standard_normal((n_samples, size)) + rng.standard_normal((n_samples, 1))


CASES = {
    "planar": lambda: (Graph(0.6), planar(50_000)),
    "planar-bcd": lambda: (Graph(0.5, solver="bcd"), planar(10_000)),
    "dense": lambda: (Graph(0.55, tol=0.1), one_factor(100, 7000)),
    "dense-tiny-alpha": lambda: (Graph(1e-4), one_factor(3000, 2500)),
    "inverse": lambda: (Graph(0), one_factor(6000, 4000)),
    "correlated-bcd": lambda: (Graph(0.4, solver="bcd"), one_factor(100, 3000)),
    "sparse": lambda: (Graph(0.02), sp.random_array((20_000, 30_000), density=0.01, rng=0)),
    "search": lambda: (MultilevelGraphicalLassoCV(), planar(2000)),
    "newglmnet": lambda: (Classifier(C=1), *make_dense(20_000, 3000)),
    "multinomial": lambda: (Classifier(C=1), *make_dense(30_000, 800, 10)),
    "cdn": lambda: (Classifier(C=1, solver="cdn"), *make_dense(30_000, 800, 10)),
    "text-search": lambda: (MultilevelL1LogisticRegressionCV(), *make_text(50_000, 200_000, 10)),
}


def longest_wait(model: Any, data: list[Any], seconds: float) -> str:
    start = last = perf_counter()
    longest = 0.0, ""

    def attend(_: int, frame: FrameType | None) -> None:
        nonlocal last, longest
        wait, last = perf_counter() - last, perf_counter()
        if wait > longest[0]:
            names = [entry.f_code.co_name for entry, _ in traceback.walk_stack(frame)]
            longest = wait, " in ".join(names[:2])
        if last > start + seconds:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, attend)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    with suppress(KeyboardInterrupt):
        model.fit(*data)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return f"{longest[0]:.2f} s, in {longest[1]} (watched for {perf_counter() - start:.0f} s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--seconds", type=float, default=15, help="for which to watch each fit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.cases:
        model, *data = CASES[name]()
        print(f"{name}: {longest_wait(model, data, arguments.seconds)}", flush=True)


if __name__ == "__main__":
    main()
