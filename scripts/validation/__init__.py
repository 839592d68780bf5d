"""Runs problems of known answer over many seeds, to see whether the stated errors are true."""
