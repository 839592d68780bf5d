"""The samplers that calibration chooses among."""

from nested_dask._errors import StoreError
from nested_dask._sampling.adaptive.sampler import AdaptiveSampler
from nested_dask._sampling.sampler import Sampler
from nested_dask._sampling.tuned.sampler import AdaptiveSobolSampler, SobolPlanSampler, SobolSampler
from nested_dask._sampling.uniform import PlanSampler, UniformSampler

# Plainest first. A run starts on the last that is favoured, or else on the first that suits it.
SAMPLERS: list[Sampler] = [
    PlanSampler(),
    UniformSampler(),
    AdaptiveSampler(),
    SobolPlanSampler(),
    SobolSampler(),
    AdaptiveSobolSampler(),
]


def sampler_named(name: str) -> Sampler:
    for sampler in SAMPLERS:
        if sampler.name == name:
            return sampler
    raise StoreError(f"the run was begun with the sampler {name!r}, which this program lacks")
