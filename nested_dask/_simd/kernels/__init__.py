"""The sampling loops around a vectorised function, as machine code."""
