"""What a trial of a new drug could be worth: the EVPPI of its response rate.

The choice is between standard care and the drug, and every input is uncertain. A trial would
settle the response rate alone, so that is the scenario, and the other inputs are the inner draws.
The figures are made up.
"""

import numpy as np

import nested_dask as nd

WILLINGNESS_TO_PAY = 20_000  # For a quality-adjusted life year (QALY).
DRUG_PRICE = 4_000


def response_rate(rng, n):
    return rng.beta(12, 8, n)


def net_benefits(rng, drug_response, k):
    """Return each choice's gain over standard care, for one patient: shape (scenarios, k, 2)."""
    size = (len(drug_response), k)
    usual_response = rng.beta(40, 60, size)
    qalys_from_response = rng.normal(1.0, 0.2, size)
    cost_of_relapse = rng.gamma(16, 250, size)
    qalys_lost_to_side_effects = rng.beta(2, 58, size)

    extra_response = drug_response[:, None] - usual_response
    qalys = extra_response * qalys_from_response - qalys_lost_to_side_effects
    cost = DRUG_PRICE - extra_response * cost_of_relapse
    return np.stack([np.zeros(size), WILLINGNESS_TO_PAY * qalys - cost], axis=-1)


problem = nd.Problem(nd.Model(response_rate, net_benefits), nd.ValueOfInformation())

if __name__ == "__main__":
    result = nd.estimate(problem, relative_rmse=0.005, max_cost=5e7, seed=1)
    print(result)
    print(f"\nFor 10,000 patients, no trial is worth more than {result.value / 100:.1f} million.")
