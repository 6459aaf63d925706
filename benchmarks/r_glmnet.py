"""Running R's glmnet on NumPy and SciPy arrays. It needs Rscript, with the package installed."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

PRELUDE = """
suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1)  # Never end a path early.
load <- function(name) readBin(name, "double", file.size(name) / 8)
keep <- function(name, values) writeBin(as.double(values), paste0(name, ".out"))
timed <- function(work) {  # The shortest of the runs that start within a second.
  times <- c()
  while (sum(times) < 1 && length(times) < 7) {
    start <- Sys.time(); fit <<- work(); times <- c(times, as.double(Sys.time() - start, "secs"))
  }
  keep("seconds", min(times))
}
"""
# One column of coefficients for each class and lambda, with the intercept first.
KEEP_MODELS = """
models <- coef(fit); if (is.list(models)) models <- do.call(cbind, models)
keep("values", models@x); keep("indices", models@i); keep("starts", models@p)
"""


def run(script, **arrays):
    """Run ``script`` with each array as a variable. Returns what it passes to ``keep``, by name."""
    with tempfile.TemporaryDirectory() as folder:

        def load(name, values):
            np.asarray(values, dtype=float).T.tofile(Path(folder, name))
            return f'load("{name}")'

        lines = []
        for name, array in arrays.items():
            if sp.issparse(array):
                array = sp.csc_array(array)
                parts = (load(name + k, getattr(array, k)) for k in ("indices", "indptr", "data"))
                value = "sparseMatrix({}, p = {}, x = {}, ".format(*parts)
                value += f"dims = c{array.shape}, index1 = FALSE)"
            elif np.ndim(array) == 2:
                value = f"matrix({load(name, array)}, {len(array)})"
            else:
                value = load(name, array)
            lines.append(f"{name} <- {value}")
        script = "\n".join([PRELUDE, *lines, script])
        subprocess.run(["Rscript", "-"], input=script, text=True, cwd=folder, check=True)
        return {path.stem: np.fromfile(path) for path in Path(folder).glob("*.out")}


def path(X, y, lambdas, arguments, **arrays):
    """The seconds for ``glmnet(X, y, <arguments>)``, and its ``coefs`` and ``intercepts``.

    These are laid out as ``logistic_path`` does. ``arguments`` may name the other ``arrays``.
    """
    family = "binomial" if len(np.unique(y)) == 2 else "multinomial"
    call = f'glmnet(X, factor(y), "{family}", lambda = lambdas, {arguments})'
    out = run(f"timed(function() {call})" + KEEP_MODELS, X=X, y=y, lambdas=lambdas, **arrays)
    parts = out["values"], out["indices"].astype(int), out["starts"].astype(int)
    models = sp.csr_array(parts, shape=(len(out["starts"]) - 1, X.shape[1] + 1))
    models = [models[at :: len(lambdas)] for at in range(len(lambdas))]
    intercepts = np.array([model[:, [0]].toarray()[:, 0] for model in models])
    return out["seconds"][0], [model[:, 1:] for model in models], intercepts
