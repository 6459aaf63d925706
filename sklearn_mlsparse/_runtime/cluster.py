"""Using a Dask cluster so that data is sent once, and losing a worker loses nothing.

joblib would scatter a large argument, and scattered data dies with the worker that holds it. Here
each large array is instead the result of a task, which the scheduler keeps and can run again.
"""

import io
import pickle
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_LARGE_BYTES = 4096  # A smaller array travels with each task.

_Sent = dict[int, tuple[np.ndarray, Any]]  # An array and its future, by the array's id.
_sent: ContextVar[_Sent | None] = ContextVar("sent", default=None)


@contextmanager
def _held() -> Iterator[_Sent]:
    sent: _Sent = {}
    try:
        yield sent
    finally:
        for _, future in sent.values():
            future.release()
        sent.clear()


@contextmanager
def sending_once() -> Iterator[None]:
    """Keep shared arrays on the cluster from one set of tasks to the next. They must not change."""
    with _held() as sent:
        token = _sent.set(sent)
        try:
            yield
        finally:
            _sent.reset(token)


class Parcel:
    """Objects that Dask does not look into. Without weak references, joblib cannot scatter it."""

    __slots__ = ("contents",)

    def __init__(self, *contents: Any) -> None:
        self.contents = contents


class Shipment:
    """An object, pickled without its large arrays."""

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled

    def unpack(self, arrays: Sequence[np.ndarray]) -> Any:
        class Unpickler(pickle.Unpickler):
            def persistent_load(self, index: int) -> np.ndarray:
                return arrays[index]

        return Unpickler(io.BytesIO(self.pickled)).load()


@contextmanager
def shipped(client: Any, shared: Any) -> Iterator[tuple[Shipment, list[Any]]]:
    """Put the large arrays of ``shared`` on every worker. Gives the rest, and their futures."""
    kept = _sent.get()
    with _held() as own:
        yield _ship(client, shared, own if kept is None else kept)


def _ship(client: Any, shared: Any, sent: _Sent) -> tuple[Shipment, list[Any]]:
    positions: dict[int, int] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, np.ndarray) or value.nbytes < _LARGE_BYTES:
                return None
            if id(value) not in sent:
                sent[id(value)] = value, _submit(client, value)  # Holding it keeps its id its own.
            return positions.setdefault(id(value), len(positions))

    stream = io.BytesIO()
    Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(shared)
    futures = [sent[key][1] for key in positions]
    if futures:
        _copy_to_all(client, futures)
    return Shipment(stream.getvalue()), futures


def _submit(client: Any, array: np.ndarray) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # Its advice is to scatter.
        return client.submit(shared_array, Parcel(np.asarray(array)), pure=False)


def shared_array(parcel: Parcel) -> np.ndarray:
    return parcel.contents[0]


def _copy_to_all(client: Any, futures: list[Any]) -> None:
    """Dask would otherwise queue the tasks at the one worker that has their data."""
    from distributed import get_worker, wait

    try:
        get_worker()
    except ValueError:  # Not inside a task, where waiting for other tasks could deadlock.
        anywhere = {"allow_other_workers": True, "pure": False}
        wait([client.submit(len, futures, workers=[at], **anywhere) for at in client.nthreads()])


def reporting_deaths(backend: Any) -> Any:
    """A backend like this one, which raises Dask's ``KilledWorker``.

    Dask gives up on a task that has killed several workers, as one that needs too much memory
    does. joblib's backend (up to 1.6) does not tell its caller, which then waits for ever.
    """
    base: Any = type(backend)
    name = "submit" if hasattr(base, "submit") else "apply_async"  # Renamed in joblib 1.5.

    def submit(self: Any, func: Any, callback: Any) -> Any:
        future = getattr(base, name)(self, func, callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    patience = {"wait_for_workers_timeout": backend.wait_for_workers_timeout}
    reporting = type(base.__name__, (base,), {name: submit})
    return reporting(client=backend.client, **patience, **backend.submit_kwargs)
