"""The one place that touches ``sklearn.callback``, which is experimental and new in 1.9.

An estimator lists :class:`CallbackMixin` among its bases, which gives it ``set_callbacks``, and
wraps its fit, inside ``all_or_nothing``. The block sets the fitted attributes before it ends::

    with all_or_nothing(self), fit_callbacks(self, X, y, sample_weight) as callbacks:
        ...
        callbacks.attributes = lambda: {"coef_": ..., "intercept_": ...}
        solve(problem, callbacks)

``attributes`` gives what would make the estimator a working model at the end of a cycle. It runs
only if a callback asks for a model, and need not be set.

Its driver wraps each cycle, in the thread that called ``fit``::

    with callbacks.cycle():
        multilevel_cycle(relaxation)
    if callbacks.stopped:
        break

A driver with no estimator uses ``Callbacks()``. Without ``sklearn.callback`` none of this does
anything.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:
    CallbackSupportMixin = object


class CallbackMixin(CallbackSupportMixin):
    """Adds ``set_callbacks`` where scikit-learn has callbacks."""


class Callbacks:
    """The callbacks of one fit. ``stopped`` turns True once one of them asks for the fit to end."""

    def __init__(self, context: Any = None, **task: Any) -> None:
        self.stopped = False
        self.n_cycles = 0
        self.attributes: Callable[[], dict[str, Any]] | None = None
        self._context = context
        self._task = task

    @contextmanager
    def cycle(self) -> Iterator[None]:
        """Report the start of a cycle and, unless it fails, its end."""
        if self._context is None:
            yield
            return
        self.n_cycles += 1
        context = self._context.subcontext(task_name="cycle")
        _call(context, "on_fit_task_begin", **self._task)
        yield
        attributes = self.attributes
        if _call(context, "on_fit_task_end", **self._task, reconstruction_attributes=attributes):
            self.stopped = True

    def replay(self, n_cycles: int) -> bool:
        """If the solver could not pause for its cycles, report them now. True if cut short."""
        if self._context is None or self.n_cycles:
            return False
        while self.n_cycles < n_cycles and not self.stopped:
            with self.cycle():
                pass
        return self.n_cycles < n_cycles


def _call(context: Any, hook: str, metadata: dict[str, Any] | None, **arguments: Any) -> Any:
    """Call a hook of each callback. Metadata routing refuses any item that none has asked for."""
    routing = getattr(context, "_callbacks_routing", None)  # New in 1.10.
    if metadata and routing is not None:
        metadata = {name: metadata[name] for name in routing.consumes(hook, metadata)}
    return getattr(context, f"call_{hook}")(metadata=metadata, **arguments)


@contextmanager
def fit_callbacks(
    estimator: Any, X: Any, y: Any = None, sample_weight: Any = None
) -> Iterator[Callbacks]:
    """Set the estimator's callbacks up, report the fit's start and end, and tear them down."""
    if not getattr(estimator, "_skl_callbacks", None):  # Its own, and a meta-estimator's.
        yield Callbacks()
        return
    metadata = None if sample_weight is None else {"sample_weight": sample_weight}
    task = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
    try:
        context = estimator._init_callback_context(max_subtasks=None)
        _call(context, "on_fit_task_begin", **task)
        yield Callbacks(context, **task)
        _call(context, "on_fit_task_end", **task, reconstruction_attributes={})
    finally:
        # The public way to tear down is to return from a function that has this decorator.
        with_callbacks(lambda _: None)(estimator)


def without_callbacks(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes as they should be pickled.

    A fitted estimator is a model to be stored, and callbacks hold scikit-learn's private classes.
    An unfitted one keeps them, because pickling is how it reaches a joblib worker.
    """
    if not any(name.endswith("_") and not name.startswith("_") for name in state):
        return state
    return {k: v for k, v in state.items() if not (k.startswith("_") and "callback" in k)}
