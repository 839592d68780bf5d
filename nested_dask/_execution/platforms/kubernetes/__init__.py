"""Kubernetes, with the Dask operator."""
