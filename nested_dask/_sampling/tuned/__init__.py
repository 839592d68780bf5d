"""Samplers that choose the model's random numbers: Sobol' points, turned, shifted and weighted."""
