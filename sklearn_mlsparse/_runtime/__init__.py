"""The machine: threads, worker processes, Dask and memory."""

from . import loading  # noqa: F401  It must run before any kernel is imported.
