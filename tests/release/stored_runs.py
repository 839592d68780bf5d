"""The runs in tests/fixtures/stores. Run this file to add the stores of a new format.

Stores that are already there must never be made again: later versions are tested against them.
"""

import json
import shutil
import time
from pathlib import Path

from scipy.stats import norm

import nested_dask as nd
from nested_dask._storage.format import VERSION

STORES = Path(__file__).parents[1] / "fixtures" / "stores"


def outer(rng, n):
    return rng.standard_normal(n)


def inner(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))


RISK = nd.Problem(
    nd.Model(outer, inner),
    {"var": nd.Quantile(0.9), "es": nd.ExpectedShortfall(0.9), "density": nd.Density(0.0)},
    truth={"var": norm.ppf(0.9), "es": norm.pdf(norm.ppf(0.9)) / 0.1, "density": norm.pdf(0.0)},
)
PLAN = nd.Plan(inner=16, samples=[20_000_003, 5_000_011, 2_500_009])

# Name: problem, the latest format's settings, and the cost at which an interrupted one is stopped.
RUNS = {
    "put-on-call": (nd.problems.get("put-on-call"), {"rmse": 3e-4}, 1e6),
    "adaptive": (nd.problems.get("gaussian"), {"rmse": 5e-4, "method": "adaptive"}, 1e6),
    "risk-measures": (RISK, {"rmse": 2e-3}, 3e5),
    "shifted": (nd.problems.get("life-insurance"), {"rmse": 2e-5}, 1e6),
    "plan": (nd.problems.get("gaussian"), {"method": PLAN}, 1e6),
}


def make(folder):
    expected = {}
    for name, (problem, settings, cut) in RUNS.items():
        settings = settings | {"seed": 1, "workers": 0, "progress": False}
        nd.estimate(problem, store=folder / f"{name}-finished.zarr", **settings)
        run = nd.start(problem, store=folder / f"{name}-interrupted.zarr", **settings)
        while run.snapshot().cost < cut:
            time.sleep(0.001)
        run.stop()
        assert run.wait().stop_reason == "stopped"
    for store in sorted(folder.glob("*.zarr")):
        shutil.rmtree(store / "control")  # It names the machine.
        for older in sorted(store.glob("checkpoints/0*"))[:-1]:
            shutil.rmtree(older)
        expected[store.name] = nd.load(store).to_dict()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    new = STORES / f"format-{VERSION}"
    new.mkdir(parents=True)
    make(new)
