"""The paper's covariance tables: BCD-IC under each acceleration, with its curves.

    python benchmarks/covariance_table.py [--size 10000] [--data FOLDER]

It runs a planar graph of ``--size`` variables, and two sets of genes if there is a folder. The
curves go to ``benchmarks/results``, and need matplotlib.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from covariance_common import DATA_HELP, PAPER, RESULTS, load, residual
from measuring import timed

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse.datasets import make_planar_graph

METHODS = {
    "ML-BCD": "multilevel",
    "BCD cont.": "continuation",
    "DC-BCD": "divide_and_conquer",
    "BCD-IC": None,
}


def compare(label: str, X: np.ndarray, alpha: float) -> None:
    histories = {}
    for method, acceleration in METHODS.items():
        model = MultilevelGraphicalLasso(alpha, solver="bcd", acceleration=acceleration, **PAPER)
        seconds, _ = timed(lambda model=model: model.fit(X), budget=1.0)
        precision, histories[method] = model.sparse_precision_, model.history_
        print(
            f"{label:14} {alpha:5} {method:10} {seconds:8.2f} {model.n_iter_:10} "
            f"{len(model.history_['level']):6} {model.history_['n_nonzero'].max():12} "
            f"{precision.nnz:13} {residual(X, precision, alpha, True, 200):8.1e}",
            flush=True,
        )
    plot(histories, f"{label}, alpha={alpha}", RESULTS / f"{label.replace(' ', '_')}_{alpha}.png")


def plot(histories: dict[str, dict[str, np.ndarray]], title: str, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    best = min(history["objective"][-1] for history in histories.values())
    for method, history in histories.items():
        above = history["objective"] > best
        left.semilogy(
            history["time"][above], history["objective"][above] - best, "o-", label=method
        )
        right.plot(history["time"], history["n_nonzero"], "o-")
    left.set(xlabel="Seconds", ylabel="Objective above the best result")
    right.set(xlabel="Seconds", ylabel="Non-zeros")
    left.legend()
    figure.suptitle(title)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    arguments = parser.parse_args()
    print(
        f"{'data':14} alpha {'method':10}  seconds iterations sweeps peak support final support",
        "residual",
    )
    X, _ = make_planar_graph(200, arguments.size, random_state=0)
    for alpha in (0.6, 0.35):
        compare(f"planar {arguments.size}", X, alpha)
    if arguments.data:
        for name, alpha in (("leukemia", 0.7), ("sarcoma", 0.6)):
            compare(*load(name, arguments.data), alpha)


if __name__ == "__main__":
    main()
