"""Models written as scalar functions, and compiled."""
