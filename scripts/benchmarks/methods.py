"""Inner draws against the error asked for, for each estimator, pilots included."""

from statistics import fmean

import nested_dask as nd

SEEDS = 10
TARGETS = {"gaussian": (8e-3, 2e-3, 5e-4), "put-on-call": (0.1, 0.025, 0.00625)}


def mean_cost(problem, method, rmse):
    settings = {"method": method, "rmse": rmse, "workers": 0, "progress": False}
    return fmean(nd.estimate(problem, seed=seed, **settings).cost for seed in range(SEEDS))


def main():
    print(f"{'mean cost of ' + str(SEEDS) + ' seeds':26}{'nested':>9}{'mlmc':>9}{'ml2r':>9}")
    for name, targets in TARGETS.items():
        problem = nd.problems.get(name)
        for rmse in targets:
            costs = (mean_cost(problem, method, rmse) for method in ("nested", "mlmc", "ml2r"))
            print(f"{name:16}{rmse:<10g}", *(f"{cost:8.2g}" for cost in costs), flush=True)


if __name__ == "__main__":
    main()
