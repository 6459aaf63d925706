"""Running tasks on a Dask cluster, so that data is sent once and losing a worker loses nothing.

Scattered data dies with the worker that holds it. Here the data is instead the result of a task,
which the scheduler keeps and can run again.
"""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from joblib.parallel import get_active_backend

# The object that was sent last, and its future. A future that is dropped frees the workers' copies.
_last_sent: ContextVar[list[Any]] = ContextVar("last_sent")


def active_client() -> Any:
    """The client of ``joblib.parallel_config(backend="dask")``, or None outside it."""
    client = getattr(get_active_backend()[0], "client", None)
    return client if hasattr(client, "scheduler") else None


@contextmanager
def sending_once() -> Iterator[None]:
    """Keep what tasks share on the cluster from one set of them to the next. It must not change."""
    token = _last_sent.set([])
    try:
        yield
    finally:
        _last_sent.get().clear()
        _last_sent.reset(token)


def run_on_cluster(calls: Sequence[Callable[[Any], Any]], shared: Any) -> Iterator[Any]:
    """Yield ``call(shared)`` for each call, in order. Stopping early cancels the rest."""
    backend, last = get_active_backend()[0], _last_sent.get([])
    client, settings = backend.client, {"pure": False, **backend.submit_kwargs}
    with backend.retrieval_context():  # Inside a task, this frees its thread for those it awaits.
        if not last or last[0] is not shared:
            last.clear()
            last += shared, _send(client, shared, settings)
        futures = deque(client.map(_run_task, calls, shared=last[1], **settings))
        del last  # A traceback would keep it, and so the workers' copies.
        try:
            while futures:
                yield futures[0].result()
                futures.popleft()
        finally:
            for future in futures:
                future.release()


def _send(client: Any, shared: Any, settings: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # Its advice is to scatter.
        data = client.submit(partial(_shared_data, shared), **settings)
    # Dask would otherwise queue the tasks at the one worker that has their data.
    fetch = partial(client.submit, id, data, allow_other_workers=True, pure=False)
    client.gather([fetch(workers=[address]) for address in client.nthreads()])
    return data


def _shared_data(shared: Any) -> Any:
    return shared


def _run_task(call: Callable[[Any], Any], shared: Any) -> Any:
    return call(shared)
