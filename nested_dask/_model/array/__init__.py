"""Models written as NumPy array functions."""
