"""A Dask cluster that someone else runs."""
