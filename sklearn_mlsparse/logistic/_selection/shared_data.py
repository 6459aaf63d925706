"""One copy of the data for many fits that run side by side, on folds or on subsamples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from ..._reporting.progress import Progress
from ..._runtime.memory import available_memory
from ..._runtime.tasks import run_on_all_cores
from ..._runtime.threads import thread_count
from .._design.matrix import Design
from .._inputs.formulation import Formulation
from .._inputs.training_data import TrainingData


class SharedData:
    """The tasks in one process share X, and the copies that they make of its columns."""

    def __init__(self, data: TrainingData) -> None:
        self.data, self._design = data, Design(data.X, thread_count())

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedData, (self.data,)

    def formulate(self, l1_ratio: float, rows: np.ndarray | None = None) -> Formulation:
        """The problem of all the rows, which checks the entries of X, or later of some of them.

        It is solved on one thread wherever it runs, since the number of threads changes rounding.
        """
        data = self.data if rows is None else self.data.on_rows(rows)
        design = self._design.for_task()
        return Formulation(data, design, l1_ratio, entries_checked=rows is not None)

    @contextmanager
    def running(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple],
        n_jobs: int | None,
        bar: Progress,
    ) -> Iterator[Iterator[Any]]:
        """The results of ``function(self, *task)``, in order. Leaving the block ends the work."""
        affordable = max(int(available_memory() // self._bytes_for_a_task()), 1)
        results: Any = run_on_all_cores(function, self, tasks, n_jobs, affordable)

        def counted() -> Iterator[Any]:
            for result in results:
                bar.advance()
                yield result

        with closing(results):
            yield counted()

    def _bytes_for_a_task(self) -> int:
        """At the most: a copy of every column, and the solver's arrays by sample and by feature."""
        n_samples, n_features = self.data.X.shape
        return 8 * (self._design.entries + self.data.n_outputs * (20 * n_samples + 6 * n_features))
