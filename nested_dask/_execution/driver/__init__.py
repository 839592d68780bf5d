"""The loop that takes a run from its last state to its end."""
