"""A run on Slurm."""

from nested_dask._execution.platforms.batch.platform import WORD, BatchPlatform, batch_keys
from nested_dask._execution.platforms.slurm.queue import SlurmQueue
from nested_dask._schema import count, matching


class SlurmPlatform(BatchPlatform):
    queue = SlurmQueue()
    keys = batch_keys(
        {
            "walltime": matching(r"(\d+-)?\d+(:\d+){0,2}", 'a time, such as "04:00:00" or "2-00"'),
            "job_cpu": count(1),
            "job_mem": WORD,
        }
    )


PLATFORM = SlurmPlatform
