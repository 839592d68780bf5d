"""A run on Slurm."""

from nested_dask._execution.clusters.slurm import SlurmQueue
from nested_dask._execution.sites.batch import WORD, BatchSite, batch_keys
from nested_dask._schema import count, matching


class SlurmSite(BatchSite):
    queue = SlurmQueue()
    keys = batch_keys(
        {
            "walltime": matching(r"(\d+-)?\d+(:\d+){0,2}", 'a time, such as "04:00:00" or "2-00"'),
            "job_cpu": count(1),
            "job_mem": WORD,
        }
    )


SITE = SlurmSite
