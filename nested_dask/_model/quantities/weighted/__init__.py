"""Tallies of weighted scenarios that fall into replicates."""
