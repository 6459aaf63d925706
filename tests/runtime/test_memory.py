import re

import joblib
import numpy as np
import psutil
import pytest

from sklearn_mlsparse import MultilevelGraphicalLasso
from sklearn_mlsparse._runtime.memory import _containers


@pytest.mark.parametrize(
    ("membership", "folder", "limit_file", "used"),
    [
        ("0::/jobs/mine", "jobs", "memory.max", "anon"),
        ("3:cpu:/other\n2:memory:/jobs/mine", "memory/jobs", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_an_enclosing_container_is_found(
    tmp_path, membership, folder, limit_file, used
):
    shared = "shmem" if used == "anon" else "total_shmem"
    (tmp_path / folder / "mine").mkdir(parents=True)
    (tmp_path / folder / "mine" / limit_file).write_text("max\n")
    (tmp_path / folder / limit_file).write_text("4000\n")
    (tmp_path / folder / "memory.stat").write_text(f"file 2000\n{used} 1200\n{shared} 300\n")
    assert min(_containers(membership, tmp_path)) == (4000, 2500)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_share_the_automatic_budget(backend):
    def allowed(n_jobs=1):
        """The budget, as a fit that is far too large reports it."""
        X = np.random.default_rng(0).standard_normal((3, 500_000), dtype=np.float32)
        with pytest.raises(MemoryError) as caught:
            MultilevelGraphicalLasso(1e-3, n_jobs=n_jobs).fit(X)
        number, unit = re.search(r"max_memory allows (\S+) (.)B", str(caught.value)).groups()
        return float(number) * {"M": 1e6, "G": 1e9, "T": 1e12}[unit]

    alone = allowed()
    assert alone <= 0.503 * psutil.virtual_memory().total
    with joblib.parallel_config(backend=backend):
        inside = joblib.Parallel(3)(joblib.delayed(allowed)() for _ in range(3))
        for share in (*inside, allowed(n_jobs=3)):
            assert alone / 6 < share < alone / 2  # Free memory comes and goes.
