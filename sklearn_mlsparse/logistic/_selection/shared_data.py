"""One copy of the data for many fits that run side by side, on folds or on subsamples."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._reporting.progress import Progress
from ..._runtime.memory import available_memory
from ..._runtime.tasks import run_tasks
from ..._runtime.threads import thread_count
from .._design.matrix import Design
from .._inputs.formulation import Formulation
from .._inputs.training_data import TrainingData

# With fewer entries of X times outputs than this, a path that Python drives is mostly Python. Its
# threads would then queue for the interpreter, and take half as long again as one thread does.
_THREADED_ENTRIES = 200_000


class SharedData:
    """The tasks in one process share X, and the columns of a CSR matrix."""

    def __init__(self, data: TrainingData) -> None:
        self.data, self._design = data, Design(data.X, thread_count())

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedData, (self.data,)

    def formulate(self, l1_ratio: float, factors: np.ndarray | None = None) -> Formulation:
        """The problem of all the rows, which checks the entries of X, or later of reweighted ones.

        It is solved on one thread wherever it runs, since the number of threads changes rounding.
        """
        data = self.data if factors is None else self.data.reweighted(factors)
        design = self._design.for_task()
        return Formulation(data, design, l1_ratio, entries_checked=factors is not None)

    def run(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple],
        n_jobs: int | None,
        bar: Progress,
    ) -> list[Any]:
        """The results of ``function(self, *task)``, in order."""
        results = []
        for result in run_tasks(function, self, tasks, n_jobs, self._most_threads()):
            results.append(result)
            bar.advance()
        return results

    def _most_threads(self) -> int:
        """How many tasks are worth running at once, and fit in memory."""
        data, entries, (n_samples, n_features) = self.data, self._design.entries, self.data.X.shape
        options = data.options
        is_compiled = data.n_outputs == 1 and options.mixed and options.acceleration == "multilevel"
        is_compiled = is_compiled and data.feature_groups is None
        if not is_compiled and entries * data.n_outputs < _THREADED_ENTRIES:
            return 1
        # At the most, a task copies every column, beside the solver's arrays.
        task_bytes = 8 * (entries + data.n_outputs * (20 * n_samples + 6 * n_features))
        return max(int(available_memory() // task_bytes), 1)
