"""The joint graphical lasso beside nilearn and GGLasso, and with many groups or variables.

    python benchmarks/covariance_joint.py fits search groups genes [--data FOLDER] [--limit 30]

Times are processor seconds on one thread. In ``fits`` each tool tightens its tolerance tenfold at a
time, until NumPy finds a duality gap within 1e-5 for each variable or a run passes the limit. A
tool that is not installed is skipped. It needs a POSIX system.
"""

import argparse
import signal
import sys
import tracemalloc
import warnings
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from time import process_time

import numpy as np
import scipy.sparse as sp
from covariance_common import DATA_HELP, load
from measuring import peak_bytes, print_versions
from scipy.stats import multivariate_normal
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from sklearn_mlsparse import JointGraphicalLasso, JointGraphicalLassoCV

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from joint_reference import Judge, make_subjects


def timed(work, *arguments):
    """The least processor time of up to five runs that start within a second, and a result."""
    times = []
    while sum(times) < 1 and len(times) < 5:
        start = process_time()
        result = work(*arguments)
        times.append(process_time() - start)
    return min(times), result


def ours(tables, alpha, factor):
    return JointGraphicalLasso(alpha, tol=1e-4 * factor).fit(tables).sparse_precisions_


def nilearn(tables, alpha, factor):
    from nilearn.connectome import GroupSparseCovariance

    model = GroupSparseCovariance(alpha=alpha, tol=1e-3 * factor, max_iter=1000).fit(tables)
    return np.moveaxis(model.precisions_, -1, 0)


def gglasso(tables, alpha, factor):
    from gglasso.solver.admm_solver import ADMM_MGL

    S = np.array([X.T @ X / len(X) for X in tables])
    start, tolerances = 0 * S + np.eye(len(S[0])), {"tol": 1e-5 * factor, "rtol": 1e-4 * factor}
    with redirect_stdout(None):  # Its L1 penalty must be above 0.
        return ADMM_MGL(S, 1e-12, alpha * len(S), "GGL", start, **tolerances)[0]["Theta"]


def race(tool, tables, alpha, limit):
    tool([X[:, :3] for X in tables], alpha, 1)  # Imports, and compiles GGLasso's kernels.
    model = JointGraphicalLasso(alpha)
    for factor in 10.0 ** -np.arange(5):
        signal.setitimer(signal.ITIMER_PROF, limit)
        try:
            seconds, precisions = timed(tool, tables, alpha, factor)
        except TimeoutError:
            return f"over {limit:g} s"
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        model.sparse_precisions_ = [sp.csr_array(A) for A in precisions]
        if (gap := Judge(model, tables).gap()) <= 1e-5 * tables[0].shape[1]:
            return f"{seconds:.3f} s (gap {gap:.0e})"
    return "never accurate enough"


def fits(arguments):
    cases = ("sp500", 39, 10, 0.03), ("fmri", 116, 3, 0.13), ("sp500", 452, 5, 0.08)
    for name, size, n_groups, alpha in cases:
        label, X = load(name, arguments.data)
        X = X[: len(X) // n_groups * n_groups, :size].clip(-5, 5)  # GGLasso weighs groups alike.
        tables = [scale(part) for part in np.split(X, n_groups)]
        for tool in ours, nilearn, gglasso:
            if tool is ours or find_spec(tool.__name__):
                result = race(tool, tables, alpha, arguments.limit)
                print(f"{size} of {label}, {n_groups} periods, {tool.__name__}: {result}")


def search(arguments):
    tables = make_subjects([2150] * 8, 39)[0]
    tables = [(X - X[:150].mean(axis=0)) / X[:150].std(axis=0) for X in tables]
    models = [JointGraphicalLassoCV()]
    if find_spec("nilearn"):
        from nilearn.connectome import GroupSparseCovarianceCV

        models.append(GroupSparseCovarianceCV())
    for model in models:
        seconds, _ = timed(model.fit, [X[:150] for X in tables])
        pairs = zip(tables, model.precisions_.T, strict=True)
        score = np.mean(
            [multivariate_normal(cov=np.linalg.inv(A)).logpdf(X[150:]) for X, A in pairs]
        )
        print(
            f"{type(model).__name__}: {seconds:.2f} s, alpha {model.alpha_:.4f}, score {score:.4f}"
        )


def groups(arguments):
    for n_groups in 4, 40, 400:
        tables = make_subjects([100] * n_groups, 116)[0]
        model = JointGraphicalLasso(0.13 / n_groups**0.5, standardize=True)
        seconds, _ = timed(model.fit, tables)
        tracemalloc.start()
        n_edges = len(model.fit(tables).model(0).edges()["source"])
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{n_groups} groups: {seconds:.3f} s, {megabytes:.1f} MB, {n_edges} edges")


def genes(arguments):
    label, X = load("sarcoma", arguments.data)
    for alpha in 0.55, 0.42:
        seconds, model = timed(
            JointGraphicalLasso(alpha, standardize=True).fit, np.array_split(X, 2)
        )
        n_edges, peak = len(model.model(0).edges()["source"]), peak_bytes() / 1e9
        print(f"{label}, alpha {alpha}: {seconds:.2f} s, peak {peak:.2f} GB, {n_edges} edges")


def over_time(*_):
    raise TimeoutError


def main():
    jobs = {job.__name__: job for job in (fits, search, groups, genes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--limit", type=float, default=30, help="seconds for one run")
    arguments = parser.parse_args()
    signal.signal(signal.SIGPROF, over_time)
    warnings.simplefilter("ignore")
    print_versions("nilearn", "gglasso", "numpy", "scipy")
    with threadpool_limits(1):
        for job in arguments.jobs:
            jobs[job](arguments)


if __name__ == "__main__":
    main()
