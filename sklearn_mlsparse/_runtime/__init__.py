"""The machine: threads, worker processes, Dask and memory."""
