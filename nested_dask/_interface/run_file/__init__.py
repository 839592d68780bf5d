"""Run files: a problem, a target, a store and a cluster, in TOML."""
