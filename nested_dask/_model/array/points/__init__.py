"""Handing a `Model` chosen numbers through its generator, and showing that this is sound."""
