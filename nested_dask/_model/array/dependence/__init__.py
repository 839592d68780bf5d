"""Whether the outputs of one call to `outer` or `inner` depend on one another."""
