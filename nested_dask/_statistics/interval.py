"""The confidence interval of an estimate that has both noise and bias.

    value ± max(z s + b, z sqrt(s² + b²))

Here s is ``std_error``, b is ``bias``, the estimated size of the bias, and z is the normal
quantile of (1 + ``level``) / 2: 1.96 for the 95% interval.
"""

import math
from statistics import NormalDist


def interval(
    value: float, std_error: float, bias: float = 0.0, level: float = 0.95
) -> tuple[float, float]:
    """Return the ends of an interval that is never narrower than a normal one on the rmse."""
    score = -NormalDist().inv_cdf((1 - level) / 2)
    # The bias is judged from the same samples, so it and the noise tend to err on the same side.
    half = max(score * std_error + bias, score * math.hypot(std_error, bias))
    return value - half, value + half
