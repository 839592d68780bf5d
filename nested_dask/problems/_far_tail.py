"""F = Y + Z, with a threshold that one scenario in 10,000 passes."""

import nested_dask as nd
from nested_dask.problems._formulas import normal_cdf
from nested_dask.problems._gaussian import inner, outer

THRESHOLD = 3.719016485

model = nd.CompiledModel(outer, inner)
quantity = nd.Exceedance(THRESHOLD)


def truth() -> float:
    return normal_cdf(-THRESHOLD)
