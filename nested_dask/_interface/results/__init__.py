"""A run's answer, as programs read it."""
