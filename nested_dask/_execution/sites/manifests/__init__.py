"""The Kubernetes objects of a run, as plain data."""
