"""What a trial of 100 patients is worth before it is run: the value of sample information (EVSI).

A new drug's response rate is uncertain, and a trial would narrow it without settling it. So the
scenario is the trial's result, and the inner draws are all the inputs given that result. The value
is found at several prices for a quality-adjusted life year (QALY). The figures are made up.
"""

import numpy as np

import nested_dask as nd

PATIENTS = 100
PRIOR = (12, 8)  # As if 12 patients had responded and 8 had not.
DRUG_PRICE = 4_000
WILLINGNESS_TO_PAY = np.array([10_000, 15_000, 20_000, 25_000, 30_000])


def trial_result(rng, n):
    """Return how many of the trial's patients respond."""
    return rng.binomial(PATIENTS, rng.beta(*PRIOR, n))


def net_benefits(rng, responders, k):
    """Return the gain of standard care and of the drug: shape (scenarios, k, prices, 2)."""
    size, responders = (len(responders), k), responders[:, None]
    response = rng.beta(PRIOR[0] + responders, PRIOR[1] + PATIENTS - responders, size)
    extra_response = response - rng.beta(40, 60, size)
    qalys = extra_response * rng.normal(1.0, 0.2, size) - rng.beta(2, 58, size)
    cost = DRUG_PRICE - extra_response * rng.gamma(16, 250, size)
    drug = WILLINGNESS_TO_PAY * qalys[..., None] - cost[..., None]
    return np.stack([np.zeros_like(drug), drug], axis=-1)


problem = nd.Problem(
    nd.Model(trial_result, net_benefits), nd.ValueOfInformation(names=WILLINGNESS_TO_PAY)
)

if __name__ == "__main__":
    result = nd.estimate(problem, rmse=5, seed=1)
    print(result)
    best = result.value.argmax()
    print(
        f"\nThe trial is worth most at {WILLINGNESS_TO_PAY[best]:,} a QALY: "
        f"{result.value[best] / 100:.1f} million for 10,000 future patients."
    )
