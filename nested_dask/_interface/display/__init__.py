"""A run's answer and progress, as people read them."""
