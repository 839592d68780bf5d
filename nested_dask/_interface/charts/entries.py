"""Choosing the one entry of an array that stands for it."""

from dataclasses import replace

from nested_dask._calibration.assessment import LevelReading, Reading
from nested_dask._interface.summary import errors_of


def least_accurate(reading: Reading) -> int:
    """Return the entry that is furthest from its target, or has the largest error."""
    errors = errors_of(reading)
    targets = reading.target or [1.0] * len(errors)
    ratios = [error / (target or 1.0) for error, target in zip(errors, targets, strict=True)]
    return max(range(len(errors)), key=ratios.__getitem__, default=0)


def steering_levels(reading: Reading) -> list[LevelReading]:
    """Return the levels of the least accurate entry alone, to which the rates are fitted."""
    entry = least_accurate(reading)
    one = slice(entry, entry + 1)
    return [
        replace(
            level, mean=level.mean[one], variance=level.variance[one], kurtosis=level.kurtosis[one]
        )
        for level in reading.levels
    ]
