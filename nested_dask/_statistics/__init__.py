"""Mergeable moments, weights and expansions. Imports no other layer."""
