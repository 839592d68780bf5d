"""The kinds of cluster. Each is one file with a subclass of `base.Cluster`."""
