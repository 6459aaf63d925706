"""One timed path by adelie, for ``logistic_paths.py``. It runs in adelie's own environment.

    python adelie_path.py FOLDER TOLERANCE

It reads X, y, the groups and the lambdas from the folder, and writes the time and the models there.
"""

import os
import sys
from pathlib import Path

import adelie
import numpy as np
import scipy.sparse as sp
from measuring import timed


def main(folder, tol):
    y, lambdas = np.load(folder / "y.npy").astype(float), np.load(folder / "lambdas.npy")
    sparse = (folder / "X.npz").exists()  # Its layout, by columns, is not counted.
    X = sp.load_npz(folder / "X.npz") if sparse else np.load(folder / "X.npy")
    X, wrap = (sp.csc_matrix(X), adelie.matrix.sparse) if sparse else (np.asfortranarray(X), None)
    starts = np.unique(np.load(folder / "groups.npy"), return_index=True)[1]

    def fit(n_threads):
        return adelie.grpnet(
            (wrap or adelie.matrix.dense)(X, n_threads=n_threads),
            adelie.glm.binomial(y),
            groups=starts,
            lmda_path=lambdas,
            tol=tol,
            irls_tol=tol,
            early_exit=False,
            progress_bar=False,
            n_threads=n_threads,
        )

    runs = [timed(lambda n=n: fit(n), 1) for n in {1, os.cpu_count()}]
    seconds, state = min(runs, key=lambda run: run[0])
    sp.save_npz(folder / "coefs.npz", sp.csr_matrix(state.betas))
    np.savez(folder / "result.npz", seconds=seconds, intercepts=state.intercepts)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
