"""The driver loop, its Dask tasks and its clusters."""
