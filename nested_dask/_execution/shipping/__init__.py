"""Getting a problem to workers that have never seen it."""
