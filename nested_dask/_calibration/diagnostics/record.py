"""Everything that a study sampled."""

from dataclasses import dataclass

from nested_dask._calibration.diagnostics.default_run import DefaultRun
from nested_dask._calibration.diagnostics.findings import Findings
from nested_dask._calibration.diagnostics.levels import Sampled
from nested_dask._sampling.pilot import Pilot


@dataclass(frozen=True)
class Study:
    """``runs`` go by coupling. ``kinds`` and ``targets`` go by the names of the quantities."""

    runs: dict[str, Sampled]
    pilot: Pilot
    kinds: dict[str, str]
    targets: dict[str, float | None]
    outer_cost: float
    cost: int
    seed: int
    notices: tuple[str, ...]
    default_run: DefaultRun
    models: int = 1  # In a comparison, each takes every inner draw.

    @property
    def main(self) -> Sampled:
        return self.runs["antithetic"]

    def findings(self, entry: int) -> Findings:
        levels = {name: run.seen_as(self.main).levels(entry) for name, run in self.runs.items()}
        return Findings.of(levels, self.pilot.noise_ratio)
