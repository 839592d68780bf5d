"""Several models on common random numbers, as one model."""
