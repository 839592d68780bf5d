"""Samplers: a model and a block's seed in, moments that merge out."""
