"""Convergence studies: running one, and showing what it found."""

from nested_dask._interface.diagnosis.diagnosis import Diagnosis
from nested_dask._interface.diagnosis.running import diagnose

__all__ = ["Diagnosis", "diagnose"]
