"""Calibration of the table sampler, which has rows where the others have levels."""
