"""Small runs of a model and its quantities, made before the real one."""
