"""Type aliases that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Json: TypeAlias = dict[str, Any]
Flags: TypeAlias = NDArray[np.bool_]
