"""A loss that is seen only through noise. Put your own model here."""

import nested_dask as nd


def model(noise: float = 1.0):
    def outer(rng, n):
        return rng.standard_normal(n)

    def inner(rng, y, k):
        return y[:, None] + noise * rng.standard_normal((len(y), k))

    return nd.Model(outer, inner)
