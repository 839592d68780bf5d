"""Quantities of a fixed table, whose rows are the whole law of X."""
