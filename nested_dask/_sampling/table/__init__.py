"""The table sampler: every row of a fixed table is visited, and keeps its own mean."""
