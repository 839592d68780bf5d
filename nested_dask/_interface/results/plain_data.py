"""Results as data that any JSON reader accepts."""

import math
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np


def plain_data(item: Any) -> Any:
    """Return records as dicts, arrays as lists, and numbers that are not finite as None."""
    if is_dataclass(item) and not isinstance(item, type):
        return plain_data(asdict(item))
    if isinstance(item, dict):
        return {key: plain_data(entry) for key, entry in item.items()}
    if isinstance(item, np.ndarray | np.generic):
        return plain_data(item.tolist())
    if isinstance(item, list | tuple):
        return [plain_data(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
